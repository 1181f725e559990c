"""Each distinct path through vLLM's GPU runner and the Triton kernels, against transformers.

Without a GPU that is in the interpreter, so these are short. `--triton` sends the families' longer
tests the same way.
"""

import json
import re

import pytest
import torch

from probkv_vllm.tools.launch import LaunchError
from tests.models.checks import COMPACT, ENTRIES, UNCAPPED, words
from tests.support import arenas, families, probes, replay, variants, vision
from tests.support.models import random_tokens
from tests.support.servers import all_at_once

extra = pytest.mark.extra_model

CAPPED = {
    "max_entries": 64,
    "evict_to": 32,
    "window": 2,
    "keep_prompt": False,
    **ENTRIES,
    "evict_at": -1,
}
FP8_SLACK = 0.5  # Now and then the reference rounds a number to the other fp8 value.
ONE_IMAGE = '--limit-mm-per-prompt={"image": 1, "video": 0}'
# vLLM's GPU kernels for the delta rule take no float32.
needs_cpu = pytest.mark.skipif(torch.cuda.is_available(), reason="float32 recurrent layers")


def assert_a_mixed_batch_matches(api, reference=None, tokens=4, block=16, **inputs):
    """Plain, in segments, quantised, and under a cap that evicts while it decodes."""
    reference = reference or api.model
    asked = [
        (random_tokens(45, seed=1), None),
        (random_tokens(4 * block + 6, seed=2), UNCAPPED | {"segment": 2 * block}),
        (random_tokens(64 - tokens // 2, seed=3), CAPPED),
        (random_tokens(4 * block + 3, seed=4), COMPACT | {"segment": 3 * block}),
    ]
    with arenas.recording(api) as runs:
        answers = all_at_once(4, lambda i: api.generate(*asked[i], tokens))
    assert answers[1].report["evictions"] >= 2, answers[1].report
    assert answers[2].report["evictions"] == 1
    for (prompt, _), answer in zip(asked[:3], answers, strict=False):
        replay.assert_matches(reference, prompt, answer, **inputs)
    assert answers[3].report["applied"]
    stored = arenas.stored(runs, FP8_SLACK if inputs else 1e-3)
    replay.assert_matches(reference, asked[3][0], answers[3], quantised=stored, **inputs)
    if not inputs:
        probes.assert_served(reference, asked[1][0], answers[1].report)
    assert api.usage_when_idle() == 0


def assert_an_image_matches(api):
    image = vision.image(0)
    prompt, answer = api.chat([("user", [words(6), image, words(50)])], UNCAPPED, 2)
    replay.assert_matches(api.model, prompt, answer, images=[image])
    probes.assert_served(api.model, prompt, answer.report, [image])


def assert_drafts_were_both_accepted_and_rejected(api):
    counts = "vllm:spec_decode_num_accepted_tokens_total", "vllm:spec_decode_num_draft_tokens_total"
    accepted, drafted = api.metrics(*counts)
    assert 2 <= accepted <= drafted - 2


def test_uneven_window_groups_and_images(start, tmp_path):
    model = families.save("gemma3", tmp_path)
    exact = "--mm-encoder-attn-backend=TORCH_SDPA"  # vLLM's own kernel would round to TF32.
    with start("triton-gemma3", model, ONE_IMAGE, exact, step=192, gpu_runner=True) as api:
        assert_a_mixed_batch_matches(api)
        assert_an_image_matches(api)


def test_an_fp8_cache(start, tiny_llama, tmp_path):
    model = variants.save_with_fp8_scales(tiny_llama, tmp_path)
    with start("triton-fp8", model, gpu_runner=True) as api:
        assert_a_mixed_batch_matches(api, tiny_llama, tolerance=0.02, scales=variants.FP8_SCALES)


@pytest.mark.parametrize("family", ["gpt_oss", "lfm2", "smollm3"])
@extra
def test_sinks_convolutions_and_layers_without_positions(start, tmp_path, family):
    with start(f"triton-{family}", families.save(family, tmp_path), gpu_runner=True) as api:
        assert_a_mixed_batch_matches(api)


@needs_cpu
@pytest.mark.parametrize("method", ["mtp", pytest.param("ngram", marks=extra)])
def test_drafts_beside_recurrent_layers(start, tmp_path, method):
    model = variants.save_hybrid_that_drafts(families.save("qwen3_5", tmp_path / "plain"), tmp_path)
    config = {"method": method, "num_speculative_tokens": 2}
    config |= {"prompt_lookup_min": 1, "prompt_lookup_max": 3} if method == "ngram" else {}
    arguments = [ONE_IMAGE, "--block-size=32", "--speculative-config", json.dumps(config)]
    with start(f"triton-hybrid-{method}", model, *arguments, gpu_runner=True) as api:
        assert_a_mixed_batch_matches(api, tokens=12, block=32)
        assert_drafts_were_both_accepted_and_rejected(api)


@extra
@needs_cpu
def test_recurrent_layers_and_images_under_mrope(start, tmp_path):
    model = families.save("qwen3_5", tmp_path)
    with start("triton-qwen3_5", model, ONE_IMAGE, "--block-size=32", gpu_runner=True) as api:
        assert_a_mixed_batch_matches(api, block=32)
        assert_an_image_matches(api)


def test_a_wrong_kernel_stops_the_start_and_says_what_to_report(start, tiny_llama, logs):
    broken = "--worker-extension-cls=tests.models.broken.WritesToTheWrongBlock"
    stopped = "its kernel for 'write' is wrong on this machine.*`probkv doctor`"
    with pytest.raises(LaunchError), start("broken", tiny_llama, broken):
        pass
    assert re.search(stopped, (logs / "broken.log").read_text())
