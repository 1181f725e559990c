"""`probkv bench --baseline`: stock vLLM beside probkv, on a pool of the same bytes."""

import json
from typing import get_args

import pytest
from vllm.config.cache import CacheDType

from probkv_vllm.cli import main
from probkv_vllm.tools.bench import servers
from probkv_vllm.tools.bench.driver import Driver
from probkv_vllm.tools.bench.servers import Servers
from probkv_vllm.tools.errors import CommandError

SIZES = ["--prompt-tokens=101", "--output-tokens=4", "--requests=2", "--ratios=0.5"]


@pytest.fixture
def bench(tiny_llama, tmp_path, monkeypatch):
    def run(flags, gpu):
        monkeypatch.setattr(servers, "has_gpu", lambda: gpu)
        words = [tiny_llama, *flags.split(), *SIZES, f"--output={tmp_path}", "--", "--dtype=half"]
        assert main(["bench", *words]) == 0
        return json.loads((tmp_path / "throughput.json").read_text())

    return run


def test_every_side_is_compared_with_stock(bench, started, capsys):
    results = bench("--baseline", gpu=False)

    assert [start["backend"] for start in started] == ["probkv", None]
    # Four requests of two 64-token blocks, and the null block, at 2 × 2 × 64 × 2 bytes a token.
    pool = f"--kv-cache-memory-bytes={9 * 64 * 512}"
    assert all(pool in start["arguments"] and not start["env"] for start in started)
    speeds = {
        side["name"]: side["figures"]["output_tokens_per_second"] for side in results["sides"]
    }
    assert list(speeds) == ["plain", "balanced at ratio 0.5", "stock"]
    printed = capsys.readouterr().out
    for speed in list(speeds.values())[:2]:
        assert f"{speed:,.1f} ({speed / speeds['stock']:.2f}×)" in printed
    assert results["baseline"] == "stock" and servers.CPU_NOTE in printed


def test_on_a_gpu_stock_loads_no_probkv_and_may_have_an_fp8_cache(bench, started):
    results = bench("--fp8", gpu=True)

    ours, stock, fp8 = started
    assert not ours["env"] and "probkv" not in stock["env"]["VLLM_PLUGINS"]
    assert fp8 == stock | {"arguments": [*ours["arguments"], "--kv-cache-dtype=fp8"]}
    assert [side["name"] for side in results["sides"][-2:]] == ["stock", "fp8"]
    assert not results["notes"]


def test_the_4_bit_cache_gets_the_same_bytes_and_no_other_flag(bench, started):
    results = bench("--turboquant --fp8", gpu=True)

    ours, stock, _, peer = started
    flag = "--kv-cache-dtype=turboquant_4bit_nc"
    assert peer == stock | {"arguments": [*ours["arguments"], flag]}
    assert [side["name"] for side in results["sides"][-3:]] == ["stock", "fp8", "turboquant"]
    assert results["notes"] == [servers.TURBOQUANT_NOTE]


def test_vllm_has_each_quantised_cache():
    assert set(servers.CACHE_TYPES.values()) <= set(get_args(CacheDType))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("--dtype float32", "needs a 16-bit model; got torch.float32"),
        ("--dtype half --attention-backend FLASH_ATTN", "leave the attention backend out"),
        ("--dtype half --attention-config.backend FLASH_ATTN", "leave the attention backend out"),
    ],
)
def test_what_the_4_bit_cache_cannot_run_is_refused_before_any_start(
    tiny_llama, tmp_path, given, message
):
    assert Servers(["stock"], tiny_llama, given.split(), 10, tmp_path).pool_bytes
    with pytest.raises(CommandError, match=message):
        Servers(["stock", "turboquant"], tiny_llama, given.split(), 10, tmp_path)


@pytest.mark.parametrize(
    ("given", "token_bytes"),
    [("--dtype float32", 1024), ("--dtype half -tp 2", 256), ("--dtype half -tp 4", 256)],
)
def test_the_pool_follows_the_type_and_the_ranks(tiny_llama, tmp_path, given, token_bytes):
    fleet = Servers([], tiny_llama, given.split(), 10, tmp_path)
    assert fleet.pool_bytes == 10 * token_bytes


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--baseline --url http://127.0.0.1:1", "no --url"),
        ("--fp8", "needs a GPU"),
        ("--turboquant", "turboquant_4bit_nc cache needs a GPU"),
        ("--baseline -- --attention-backend PROBKV", "leave --attention-backend probkv out"),
        ("--baseline -- --num-gpu-blocks-override 9", "leave --num-gpu-blocks-override out"),
        ("--baseline --prompt-tokens 9000", "8192"),
    ],
)
def test_what_would_spoil_the_comparison_is_refused(
    tiny_llama, tmp_path, capsys, monkeypatch, words, message
):
    monkeypatch.setattr(servers, "has_gpu", lambda: False)
    assert main(["bench", tiny_llama, f"--output={tmp_path}", *words.split()]) == 1
    assert message in capsys.readouterr().err


def test_prompts_differ_under_a_tokenizer_that_knows_no_word():
    class Unknowing:
        model = "made up"

        def encode(self, text):
            return [0] * len(text.split())

    text = Driver(Unknowing()).text
    assert len(text(50, "one")) == 50
    assert text(50, "one") == text(50, "one") != text(50, "other")
