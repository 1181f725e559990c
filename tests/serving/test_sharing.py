"""The packed prefix cache."""

import pytest

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.options import recent


@pytest.mark.parametrize(
    "place",
    [
        {"evict_at": 9},
        {"evict_at": 160},
        {"evict_at": 167},
        {"evict_at": 167, "evict_from": 20},
        {"evict_at": 167, "sampler": "multinomial"},
    ],
    ids=str,
)
def test_hit_reports_the_same_entries_and_matches_transformers(server, place):
    document = random_tokens(place["evict_at"], seed=len(str(place)) + place["evict_at"])
    options = recent(0.7, report="entries", **place)
    miss = server.generate(document + random_tokens(5, seed=1), options)
    prompt = document + random_tokens(21, seed=2)
    hit = server.generate(prompt, options)
    covered = miss.report["tokens"] - miss.report["start"]
    assert not miss.report["reused"]
    assert hit.report == miss.report | {"reused": True, "reused_tokens": covered}
    replay.assert_matches(server.model, prompt, hit)


@pytest.mark.parametrize(("length", "preset"), [(10, "recent"), (100, "recent"), (400, "balanced")])
def test_another_salt_seed_option_or_token_never_hits(server, length, preset):
    prompt, options = random_tokens(length, seed=30), {"ratio": 0.5, "preset": preset}

    def reused(prompt=prompt, change=None, **extra):
        return server.generate(prompt, options | (change or {}), 1, **extra).report["reused"]

    assert not reused()
    point = server.generate(prompt, options, 1).report["tokens"] - 1
    assert reused()
    assert reused(change={"report": "heads"})
    assert not reused(cache_salt="another tenant")
    assert not reused(change={"seed": 1})
    assert not reused(change={"weight_temperature": 2})
    assert not reused([300, *prompt[1:]])
    assert not reused([*prompt[:point], 300, *prompt[point + 1 :]])


def test_choices_of_one_request_share(server):
    body = {"prompt": random_tokens(300, seed=31), "n": 4, "max_tokens": 4, "kv_compression": 0.75}
    choices = server.post("/v1/completions", body).json()["choices"]
    assert sorted(choice["kv_compression"]["reused"] for choice in choices) == [False] + [True] * 3


def test_reset_prefix_cache_clears_it(server):
    prompt = random_tokens(300, seed=32)
    assert [server.generate(prompt, 0.5, 1).report["reused"] for _ in range(2)] == [False, True]
    server.usage_when_idle()
    server.post("/reset_prefix_cache").raise_for_status()
    assert not server.generate(prompt, 0.5, 1).report["reused"]
