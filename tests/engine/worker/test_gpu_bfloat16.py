"""What a GPU's users run: bfloat16, FlashAttention, full graphs and vLLM's extensible pool."""

import pytest
import torch

from tests.engine.worker.test_gpu_runner import ON_GPU, REQUESTS, run_requests
from tests.support import replay

pytestmark = pytest.mark.skipif(not ON_GPU, reason="FlashAttention and that pool need a GPU")

# Of an answer's mean error in logprobs, against float32. In the interpreter, rounding gives up to
# 0.05, and ignoring the eviction at least 1.8.
TOLERANCE = 0.25


@pytest.fixture(scope="module")
def results(tiny_llama, tmp_path_factory):
    return run_requests(tiny_llama, "bfloat16", tmp_path_factory.mktemp("bfloat16"))


def mean_error(model, prompt, answer, reports):
    tokens = answer["tokens"]
    expected = replay.next_logprobs(model, prompt + tokens[:-1], reports, len(tokens))
    chosen = expected.gather(1, torch.tensor(tokens)[:, None])[:, 0]
    return float((chosen - torch.tensor(answer["logprobs"])).abs().mean())


def test_it_ran_as_vllm_does_by_default(results):
    assert results["extensible"]
    assert results["native"].startswith("FlashAttention") and results["calls"]["NativePrefill"]
    assert results["replays"] >= 12


def test_answers_match_the_entries_kept_and_not_the_full_cache(results, tiny_llama):
    for (prompt, compression, _), answer in zip(REQUESTS[:-1], results["answers"], strict=False):
        reports = [answer["report"]] if compression else []
        assert mean_error(tiny_llama, prompt, answer, reports) < TOLERANCE
        assert not compression or mean_error(tiny_llama, prompt, answer, []) > TOLERANCE


def test_rolling_evictions_survive_a_preemption(results):
    """Rounding may change what each run keeps, so only float32 can replay them all."""
    answer = results["answers"][-1]
    assert results["preempted"] and answer["report"]["evictions"] == 3
    assert torch.tensor(answer["logprobs"]).isfinite().all()
