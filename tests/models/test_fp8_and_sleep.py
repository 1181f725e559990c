"""One server for both: its checkpoint turns the fp8 cache on, and it may sleep."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import replay, variants
from tests.support.models import random_tokens

ENTRIES = {"report": "entries"}
BALANCED = {"ratio": 0.6, **ENTRIES, "evict_at": -1}
CAPPED = {"max_entries": 128, "evict_to": 60, "keep_prompt": False, **ENTRIES, "evict_at": -1}
# Now and then a number is so near the middle of two fp8 values that the reference takes the other.
TOLERANCE = 0.02


@pytest.fixture(scope="module")
def api(start, tiny_llama, tmp_path_factory):
    model = variants.save_with_fp8_scales(tiny_llama, tmp_path_factory.mktemp("fp8"))
    with start("fp8", model, "--enable-sleep-mode") as server:
        yield server


@pytest.fixture
def assert_matches(tiny_llama):
    def check(prompt, answer, reports=None, scales=variants.FP8_SCALES):
        replay.assert_matches(tiny_llama, prompt, answer, reports, TOLERANCE, scales=scales)

    return check


@pytest.mark.parametrize(
    "options",
    [None, BALANCED, BALANCED | {"preset": "documents"}, BALANCED | {"preset": "recent"}],
    ids=["plain", "balanced", "documents", "recent"],
)
def test_answer_matches_transformers_with_its_cache_rounded(api, assert_matches, options):
    prompt = random_tokens(250, seed=1)
    answer = api.generate(prompt, options, 20)
    assert_matches(prompt, answer)
    for wrong in (None, variants.FP8_SCALES[::-1]):
        with pytest.raises(AssertionError):
            assert_matches(prompt, answer, scales=wrong)


def test_an_fp8_pool_is_quantised_further(api, tiny_llama):
    reference = {"model": tiny_llama, "scales": variants.FP8_SCALES, "tolerance": TOLERANCE}
    prompt, options = random_tokens(250, seed=5), BALANCED | {"bits": 4}
    replay.assert_quantised_matches(api, prompt, options, slack=0.5, **reference)


def test_cap_evicts_in_prefill_and_in_decode(api, assert_matches):
    prompt = random_tokens(180, seed=2)
    answer = api.generate(prompt, CAPPED, 30)
    assert_matches(prompt, answer, replay.every_eviction(api, prompt, answer, CAPPED, [128, 196]))
    assert api.usage_when_idle() == 0


def sleep_and_wake(api, mode):
    assert api.post(f"/sleep?level=1&mode={mode}").ok
    assert api.post("/wake_up").ok


def test_arenas_are_shared_until_the_server_sleeps(api):
    prompt = random_tokens(250, seed=3)
    first, second = api.generate(prompt, BALANCED), api.generate(prompt, BALANCED)
    sleep_and_wake(api, "abort")
    third = api.generate(prompt, BALANCED)
    assert [answer.report["reused"] for answer in (first, second, third)] == [False, True, False]
    replay.assert_same(first, third)


@pytest.mark.parametrize(
    "options",
    [BALANCED | {"preset": "documents"}, CAPPED | {"evict_to": 112}],
    ids=["on a chain", "while scoring"],
)
def test_request_that_is_kept_through_sleep_gets_the_same_answer(api, options):
    """The cap's window is longer than the gap between its evictions, so it is always scoring."""
    prompt = random_tokens(200, seed=4)
    preempted = api.metric("vllm:num_preemptions_total")
    with ThreadPoolExecutor(1) as client:
        generated = api.metric("vllm:generation_tokens_total")
        answer = client.submit(api.generate, prompt, options, 300)
        while api.metric("vllm:generation_tokens_total") == generated and not answer.done():
            time.sleep(0.01)
        sleep_and_wake(api, "keep")
        assert not answer.done()
    assert api.metric("vllm:num_preemptions_total") > preempted
    assert api.post("/reset_prefix_cache").ok
    replay.assert_same(answer.result(), api.generate(prompt, options, 300), TOLERANCE)
    assert api.usage_when_idle() == 0
