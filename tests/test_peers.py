"""The arithmetic behind the published comparison with vLLM's quantised caches."""

from types import SimpleNamespace

import pytest

from comparisons.peers import Result, Served, measure
from comparisons.peers_summary import Summary, kept
from probkv_vllm.tools.client import Client
from tests.support.models import random_tokens


def result(task="csv", sample=0, tokens=100, right=(), **rest):
    place = {"task": task, "sample": sample, "document": sample, "digest": "", "tokens": tokens}
    return Result(side="compact", right=dict(enumerate(right)), **place, **rest)


def test_a_served_side_pays_for_the_start_that_stays_whole(server):
    text = [SimpleNamespace(prompt=random_tokens(330, seed=801), eviction_points={"after": 320})]
    options = {"preset": "compact", "evict_from": 64, "evict_at": 320}
    memory = Served(Client(server.url), options, text).memory

    assert memory["blocks_before"] == 16
    assert memory["share"] == pytest.approx((4 + memory["blocks_after"]) / 20)


def test_a_side_is_asked_only_what_the_full_cache_got_right():
    common = {"task": "csv", "sample": 0, "document": 0, "digest": "", "metric": "exact"}
    common |= {"prompt": [1, 2], "eviction_points": {"after": 1}}
    text = [SimpleNamespace(item=at, expected=[f"{at}{at}7"], **common) for at in range(3)]
    side = SimpleNamespace(
        memory={"share": 0.2}, answer=lambda cases: [SimpleNamespace(text="227")] * len(cases)
    )
    full = result(right=[True, False, True])

    assert measure("compact", lambda *_: side, text, full).right == {0: False, 2: True}


def test_bytes_are_weighed_by_tokens_and_facts_are_counted_by_task():
    short = result("csv,length=9", right=[True, False], share=0.5)
    long = result("json", tokens=300, right=[True] * 6, share=0.1)
    summary = Summary("compact", [short, long])

    assert summary.share == pytest.approx(0.2)
    assert [kept(summary.facts(kind)).value for kind in ("csv", None)] == [0.5, 7 / 8]


def test_texts_that_all_agree_still_leave_an_interval():
    texts = [result(sample=at, right=[True] * 10) for at in range(3)]
    value, low, _ = kept(Summary("compact", texts).facts())

    assert 0.8 < low < 0.95 < value
