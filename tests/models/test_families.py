"""Each family of models, through a server, against transformers."""

import pytest
from vllm.platforms import current_platform

from tests.models.checks import Images, Text

extra = pytest.mark.extra_model


@extra
class TestGemma2(Text):
    family = "gemma2"


@extra
class TestGemma3Text(Text):
    family = "gemma3_text"


class TestGemma3(Images):
    family = "gemma3"
    bidirectional, step = True, 192


class TestGptOss(Text):
    family = "gpt_oss"


class TestLfm2(Text):
    family = "lfm2"
    replays = False


@extra
class TestQwen3Next(Text):
    family = "qwen3_next"
    replays = False
    dtype, block_size = "bfloat16", 32


class TestQwen35(Images):
    family = "qwen3_5"
    replays = False
    # vLLM's GPU kernels for the delta rule take no float32.
    dtype, block_size = ("float32", 32) if current_platform.is_cpu() else ("bfloat16", 96)
    arguments = (*Images.arguments, f"--block-size={block_size}")


@extra
class TestQwen25Vl(Images):
    family = "qwen2_5_vl"


@extra
class TestQwen3Vl(Images):
    family = "qwen3_vl"


@extra
class TestSmolVlm(Images):
    family = "smolvlm"
