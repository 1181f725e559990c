from contextlib import contextmanager

import pytest

from tests.server.calls import TEXT, get, post


@contextmanager
def growth(server, *names, **labels):
    """A dictionary that, after the block, holds how much each metric grew."""
    server.usage_when_idle()
    grown = {name: -server.metric(f"probkv:{name}", **labels) for name in names}
    yield grown
    for name in names:
        grown[name] += server.metric(f"probkv:{name}", **labels)


def test_an_eviction_is_counted_as_its_report_says(server):
    names = ["entries_evicted_total", "entries_kept_total", "blocks_freed_total"]
    with growth(server, *names, "ratio_sum", "eviction_seconds_count") as grown:
        report = server.generate(TEXT, {"ratio": 0.75, "seed": 51}).report
    assert grown == {
        "entries_evicted_total": report["entries_before"] - report["entries_kept"],
        "entries_kept_total": report["entries_kept"],
        "blocks_freed_total": report["blocks_before"] - report["blocks_after"],
        "ratio_sum": pytest.approx(report["ratio"]),
        "eviction_seconds_count": report["evictions"],
    }


def test_a_hit_is_counted_but_evicts_nothing(server):
    server.generate(TEXT, {"ratio": 0.75, "seed": 52})
    with growth(server, "packed_cache_hits_total", "entries_evicted_total") as grown:
        server.generate(TEXT, {"ratio": 0.75, "seed": 52})
    assert grown == {"packed_cache_hits_total": 1, "entries_evicted_total": 0}


@pytest.mark.parametrize(
    ("options", "proposal", "outcome"),
    [
        ({"max_entries": 64, "proposal": "knorm"}, "knorm", "applied"),
        ({"budget": 5000, "proposal": "tova"}, "tova", "not_applied"),
        ({"ratio": 0.5, "evict_at": 5000}, "none", "refused"),
        ({"ratio": 0.5, "proposal": "made_up"}, "none", "refused"),
    ],
)
def test_a_request_is_counted_once_under_fixed_labels(server, options, proposal, outcome):
    with growth(server, "requests_total", proposal=proposal, outcome=outcome) as grown:
        post(server, kv_compression=options, stream=True)
    assert grown == {"requests_total": 1}
    assert "made_up" not in get(server, "/metrics").text


def test_a_request_is_counted_by_its_preset_and_its_reason(default_server):
    labels = {"preset": "tight", "outcome": "not_applied", "reason_code": "short_prompt"}
    with growth(default_server, "outcomes_total", **labels) as grown:
        default_server.generate("Hello", "tight")
    assert grown == {"outcomes_total": 1}


def test_blocks_are_saved_for_as_long_as_a_request_runs(server):
    report = server.generate(TEXT, 0.75).report
    body = {"prompt": TEXT, "max_tokens": 2000, "ignore_eos": True, "stream": True}
    with server.post("/v1/completions", body | {"kv_compression": 0.75}, stream=True) as response:
        lines = response.iter_lines()
        for _ in range(4):
            next(lines)
        saved = server.metric("probkv:blocks_saved")
    assert saved == report["blocks_before"] - report["blocks_after"] > 0
    server.usage_when_idle()
    assert server.metric("probkv:blocks_saved") == 0


def test_a_plain_request_is_not_counted(server):
    with growth(server, "requests_total") as grown:
        server.generate(TEXT)
    assert grown == {"requests_total": 0}
