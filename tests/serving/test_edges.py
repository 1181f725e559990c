"""Inputs on which other KV compressors have failed."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.options import recent

ENTRIES = {"report": "entries", "evict_at": -1}


@pytest.mark.parametrize("preset", ["recent", "paper", "topk_snapkv", "topk_kvzip"])
@pytest.mark.parametrize("length", [1, 2, 3, 4, 17, 36, 60])
def test_prompt_shorter_than_the_window_pooling_or_protection(server, preset, length):
    prompt = random_tokens(length)
    answer = server.generate(prompt, {"ratio": 0.5, "preset": preset, **ENTRIES}, 3)
    if length <= 2:
        assert not answer.report["applied"]
        assert answer.report["reason"]
    else:
        assert answer.report["entries_before"] == (length - 1) * 4
    replay.assert_matches(server.model, prompt, answer)


@pytest.mark.parametrize("preset", ["recent", "paper"])
def test_extreme_ratio_gives_a_normal_answer(server, preset):
    prompt = random_tokens(500)
    answer = server.generate(prompt, {"ratio": 0.999, "preset": preset, **ENTRIES})
    assert answer.report["entries_kept"] == 4
    replay.assert_matches(server.model, prompt, answer)


def test_head_with_no_entries_gives_a_normal_answer(server):
    prompt = random_tokens(500)
    options = {"budget": 1, "scope": "global", "proposal": "uniform", "sampler": "top_k"}
    answer = server.generate(prompt, options | ENTRIES)
    assert 0 in [kept for layer in answer.report["kept_per_head"] for kept in layer]
    replay.assert_matches(server.model, prompt, answer)


@pytest.mark.parametrize("sampler", ["priority", "top_k"])
@pytest.mark.parametrize("proposal", ["min_var_harmonic", "uniform"])
def test_equal_scores_keep_the_protected_entries_and_the_budget(server, sampler, proposal):
    options = {"budget": 80, "sampler": sampler, "proposal": proposal, **ENTRIES}
    report = server.generate([7] * 301, options).report
    assert [sum(layer) for layer in report["kept_per_head"]] == [160, 160]
    for layer in report["positions"]:
        for positions in layer:
            assert {*range(4), *range(268, 300)} <= set(positions)


@pytest.mark.parametrize("preset", ["balanced", "paper"])
def test_same_entries_and_answer_after_and_beside_other_requests(server, preset):
    prompt, options = random_tokens(400, seed=10), {"ratio": 0.7, "preset": preset, **ENTRIES}
    alone = server.generate(prompt, options, cache_salt="alone")

    def send(number):
        if number % 3 == 1:  # Its own salt, so that it packs for itself.
            return server.generate(prompt, options, cache_salt=f"beside {number}")
        return server.generate(random_tokens(90 + 31 * number, number), number % 3 / 4)

    with ThreadPoolExecutor(9) as clients:
        for beside in list(clients.map(send, range(9)))[1::3]:
            assert not beside.report["reused"]
            assert beside.report["positions"] == alone.report["positions"]
            replay.assert_same(beside, alone)
    other_seed = server.generate(prompt, options | {"seed": 1})
    assert other_seed.report["positions"] != alone.report["positions"]


@pytest.mark.parametrize("point", [255, 256, 257, 271, 272, 273])
def test_chunk_and_block_borders_change_nothing(server, point):
    """The server's chunks are 256 tokens, so a point of 257 leaves a last chunk of one."""
    prompt, options = random_tokens(point + 1, seed=point), recent(0.6, **ENTRIES)
    chunked = server.generate(prompt, options, cache_salt="cold")
    replay.assert_matches(server.model, prompt, chunked)
    # With its prefix cached, the window's 64 queries come in one chunk.
    server.generate(prompt, None, 1, cache_salt="warm")
    whole = server.generate(prompt, options, cache_salt="warm")
    assert whole.report["positions"] == chunked.report["positions"]
    replay.assert_same(whole, chunked)


def test_budget_in_entries(server):
    report = server.generate(
        random_tokens(201), {"budget": 50, "preset": "recent", "report": "heads"}
    ).report
    assert (report["entries_before"], report["entries_kept"], report["ratio"]) == (800, 200, 0.75)
    assert [sum(layer) for layer in report["kept_per_head"]] == [100, 100]


def test_plain_request_is_untouched_by_a_compressed_one(server):
    prompt = random_tokens(200, seed=20)
    compressed = server.generate(prompt, {"ratio": 0.9, "evict_at": 100}, 40)
    for later in (prompt, prompt + compressed.tokens, prompt[:150] + random_tokens(30)):
        replay.assert_matches(server.model, later, server.generate(later))


def test_report_options_pin_the_result(server):
    prompt = random_tokens(100, seed=21)
    first = server.generate(prompt, {"ratio": 0.8, **ENTRIES}, cache_salt="first").report
    again = server.generate(prompt, first["options"], cache_salt="again").report
    assert again == first
