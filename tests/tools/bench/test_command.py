"""`probkv bench` at toy sizes. Counts are held exactly, and times never."""

import json

import pytest

from probkv_vllm.cli import main
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.bench.command import server_arguments
from probkv_vllm.tools.bench.load import Throughput


@pytest.fixture
def bench(server, tmp_path):
    def run(workload, flags):
        """Each side's figures."""
        where = ["--url", server.url, "--output", str(tmp_path)]
        assert main(["bench", "--workload", workload, *flags.split(), *where]) == 0
        results = json.loads((tmp_path / f"{workload}.json").read_text())
        return [side["figures"] for side in results["sides"]]

    return run


@pytest.fixture
def refusal(tmp_path, capsys):
    def run(flags):
        assert main(["bench", *flags.split(), "--output", str(tmp_path)]) == 1
        assert not list(tmp_path.iterdir())
        return capsys.readouterr().err

    return run


def test_throughput_gives_a_table_json_and_a_plot(bench, tmp_path, capsys):
    flags = "--prompt-tokens 101 --output-tokens 8 --requests 3 --clients 2 --ratios 0.5 0.9"
    plain, half, tenth = bench("throughput", flags)

    ratios = [side["achieved_ratio"] for side in (plain, half, tenth)]
    assert ratios == [None, pytest.approx(0.5), pytest.approx(0.9)]
    assert plain["eviction_share"] is None and tenth["eviction_share"] is not None
    speed, baseline = tenth["output_tokens_per_second"], plain["output_tokens_per_second"]
    assert f"{speed:,.1f} ({speed / baseline:.2f}×)" in capsys.readouterr().out
    results = json.loads((tmp_path / "throughput.json").read_text())
    assert (results["format"], results["version"]) == ("probkv-bench", 1)
    assert results["pool"] == {"blocks": 519, "block_size": 16, "prefix_caching": True}
    assert results["hardware"]["cpu"] and not results["started_server"]
    assert (tmp_path / "throughput.png").read_bytes().startswith(b"\x89PNG")


def test_compact_keeps_its_own_ratio_unless_given_one_and_holds_fewer_blocks(bench, capsys):
    flags = "--prompt-tokens 513 --output-tokens 2 --requests 2 --methods compact"
    plain, own = bench("throughput", flags)
    assert plain["memory_ratio"] is None
    assert own["achieved_ratio"] == pytest.approx(PRESETS["compact"].values["ratio"], abs=0.01)
    assert "memory ratio" in capsys.readouterr().out

    _, quantised, whole = bench("overhead", f"{flags} balanced --ratios 0.25")
    assert quantised["achieved_ratio"] == whole["achieved_ratio"] == pytest.approx(0.25)
    assert quantised["memory_ratio"] < 0.5 and whole["memory_ratio"] >= 0.75


def test_answers_are_evicted_as_they_grow_beside_a_cap_and_a_side_that_has_room(bench):
    methods = "balanced,segment=128 balanced,max_entries=256 balanced,segment=128,when=needed"
    flags = f"--prompt-tokens 490 --output-tokens 40 --requests 2 --methods {methods}"
    _, growing, capped, needed = (side["achieved_ratio"] for side in bench("answers", flags))
    assert growing == pytest.approx(0.75) and capped > 0.5 and needed == 0


def test_each_side_prefills_each_document_once_however_often_it_is_run(bench):
    flags = "--prompt-tokens 96 --output-tokens 2 --requests 6 --documents 2 --clients 1"
    for side in bench("documents", flags) + bench("documents", flags):
        assert side["cached_share"] == pytest.approx(4 * 96 / (6 * (96 + 16)))


def test_questions_at_once_hold_one_packed_copy(bench):
    plain, packed = bench(
        "reuse", "--prompt-tokens 1000 --output-tokens 48 --requests 3 --methods recent"
    )

    assert plain["cached_share"] == pytest.approx(992 / 1016)
    assert packed["cached_share"] == pytest.approx(1000 / 1016)
    # A packed copy is 17 blocks and a plain one 62. Each of the three tails grows to 5.
    assert 17 < packed["peak_blocks"] <= 17 + 15 and 62 < plain["peak_blocks"] <= 62 + 15


def test_plain_chat_keeps_its_own_reply_cached(bench):
    plain, packed = bench(
        "chat", "--prompt-tokens 480 --output-tokens 33 --requests 3 --methods recent"
    )

    assert plain["cached_share"] == pytest.approx((320 + 32) / 480)
    assert packed["cached_share"] == pytest.approx(304 / 480)
    assert packed["achieved_ratio"] == pytest.approx(0.75, abs=0.01)


def test_overhead_sends_no_warm_up_and_finds_nothing_cached(bench, server):
    counters = "vllm:prompt_tokens_total", "vllm:prompt_tokens_cached_total"
    prompted, cached = server.metrics(*counters)
    sides = bench("overhead", "--prompt-tokens 200 --requests 2")

    assert server.metrics(*counters) == [prompted + 3 * 2 * 200, cached]
    assert [side["eviction_share"] is not None for side in sides] == [False, True, True]


def test_plain_overrides_the_default_of_a_server_with_a_key(operator_server, tmp_path):
    applied = operator_server.metric("probkv:requests_total", outcome="applied")
    flags = "--workload overhead --methods balanced --prompt-tokens 300 --requests 2"
    where = ["--url", operator_server.url, "--api-key", "secret", "--output", str(tmp_path)]

    assert main(["bench", *flags.split(), *where]) == 0
    assert operator_server.metric("probkv:requests_total", outcome="applied") == applied + 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prompt-tokens 50 --methods balanced,budget=64", "evicted nothing"),
        ("--prompt-tokens 50 --methods balanced,min_prompt_tokens=99", "min_prompt_tokens"),
        ("--prompt-tokens 50 --methods balancd", "balanced"),
        ("--prompt-tokens 9000", "8192"),
    ],
)
def test_a_request_that_is_not_served_as_asked_leaves_no_results(server, refusal, flags, message):
    assert message in refusal(f"--url {server.url} {flags}")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--workload chat --clients 2", "chat has no --clients"),
        ("--workload chat --output-tokens 400", "room for the user"),
        ("--workload reuse --requests 1", "at least 2"),
        ("--workload overhead --requests 1", "at least 2"),
    ],
)
def test_sizes_that_do_not_suit_the_workload_are_refused(refusal, flags, message):
    assert message in refusal(flags)


def test_a_running_server_cannot_be_given_a_pool(server, refusal):
    assert "--pool" in refusal(f"--url {server.url} --pool 2")


def test_the_pool_holds_four_plain_requests_and_the_null_block():
    assert "--num-gpu-blocks-override=1089" in server_arguments(Throughput(), pool=4)
