"""The evicted memory really returns to vLLM's pool, by vLLM's own gauges."""

import pytest

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.servers import all_at_once, watch

POOL_BLOCKS = 519
# `min_prompt_tokens` keeps the operator's default ratio out of it.
CAPPED = {"max_entries": 512}


def _stream(server, prompt, compression, max_tokens, **extra):
    return server.client.completions.create(
        model=server.model,
        prompt=prompt,
        max_tokens=max_tokens,
        stream=True,
        extra_body={"kv_compression": compression, "ignore_eos": True, **extra},
    )


def test_cache_gauge_falls_during_decode_and_returns_to_zero(smollm_server):
    server, prompt, usage = smollm_server, random_tokens(2000), {}
    for ratio in (0, 0.75):
        with _stream(server, prompt, ratio, 200) as stream:
            next(stream), next(stream)
            usage[ratio] = server.metric("vllm:kv_cache_usage_perc")
        assert server.usage_when_idle() == 0
    assert usage[0] * POOL_BLOCKS >= 125
    assert 0.25 < usage[0.75] / usage[0] <= 0.34


@pytest.mark.parametrize(("ratio", "fewest", "most"), [(0, 4, 4), (0.75, 8, 12)])
def test_pool_for_four_plain_requests_runs_eight_compressed(server, ratio, fewest, most):
    prompts = [random_tokens(1800, seed=100 + number) for number in range(12)]
    salt = f"capacity {ratio}"

    def send(number):
        return server.generate(prompts[number], ratio, 120, cache_salt=salt)

    before = server.metric("vllm:num_preemptions_total")
    _, samples = watch(server, lambda: all_at_once(12, send), "vllm:num_requests_running")
    assert fewest <= max(running for (running,) in samples) <= most
    assert server.metric("vllm:num_preemptions_total") - before <= 2
    assert server.usage_when_idle() == 0


def test_requests_share_one_unevicted_system_prompt(server):
    system = {"role": "system", "content": "Answer in plain words. " * 43}

    def send(number):
        question = {"role": "user", "content": f"Question {number}: " + "why? " * 16}
        return server.client.chat.completions.create(
            model=server.model,
            messages=[system, question],
            max_tokens=32,
            extra_body={"kv_compression": {"ratio": 0.75, "evict_at": -1}, "ignore_eos": True},
        ).choices[0]

    gauges = ("vllm:num_requests_running", "vllm:kv_cache_usage_perc")
    choices, samples = watch(server, lambda: all_at_once(20, send), *gauges)
    assert {choice.kv_compression["start"] for choice in choices} == {1008}
    assert all(choice.kv_compression["applied"] for choice in choices)
    assert max(running for running, _ in samples) >= 15
    # One copy is 63 blocks, and a request's own part at most 9 before its eviction.
    assert max(usage for _, usage in samples) * POOL_BLOCKS <= 63 + 20 * 9


def test_questions_on_one_document_share_one_prefill_and_one_copy(server):
    document, options = random_tokens(2000, seed=200), {"ratio": 0.75, "evict_at": 2000}
    prompts = [document + random_tokens(8, seed=number) for number in range(10)]

    def send(number):
        return server.generate(prompts[number], options, 40)

    gauges = ("vllm:num_requests_running", "vllm:kv_cache_usage_perc")
    answers, samples = watch(server, lambda: all_at_once(10, send), *gauges)
    assert sorted(answer.report["reused"] for answer in answers) == [False] + [True] * 9
    together = [usage * POOL_BLOCKS for running, usage in samples if running == 10]
    assert max(together) <= answers[0].report["blocks_after"] + 10 * 3 + 1e-6
    for number in (0, 9):
        cold = server.generate(prompts[number], options, 40, cache_salt=f"cold {number}")
        assert not cold.report["reused"]
        replay.assert_same(answers[number], cold)


def test_pool_for_four_plain_documents_keeps_ten_packed(server):
    documents = [random_tokens(2001, seed=300 + number) for number in range(10)]
    options = {"ratio": 0.75, "evict_at": 2000}
    for expected in (False, True):
        reused = [server.generate(each, options, 1).report["reused"] for each in documents]
        assert reused == [expected] * 10


def test_prompt_larger_than_the_pool_is_served_under_a_cap(operator_server):
    prompt = random_tokens(6000)
    report = operator_server.generate(prompt, CAPPED).report
    assert report["evictions"] == 43
    assert report["entries_kept"] == 384 * 4
    refused = operator_server.post("/v1/completions", {"prompt": prompt, "kv_compression": False})
    assert refused.status_code == 400
    assert "max_entries" in refused.json()["error"]["message"]
    assert operator_server.usage_when_idle() == 0


def test_long_generation_stays_under_its_planned_blocks(operator_server):
    server = operator_server
    answer, samples = watch(
        server,
        lambda: server.generate(random_tokens(10), CAPPED, 2200),
        "vllm:kv_cache_usage_perc",
    )
    assert (len(answer.tokens), answer.report["evictions"]) == (2200, 14)
    # Two arenas of 26 blocks, and a tail of 128 tokens. Uncompressed, it would take 139 of 128.
    assert 26 < max(usage for (usage,) in samples) * 128 <= 2 * 26 + 8 + 1e-6
