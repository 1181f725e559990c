"""The figures, on timelines whose true speeds are known."""

from itertools import accumulate

import pytest

from probkv_vllm.tools.bench.driver import Side
from probkv_vllm.tools.bench.latency import blocks_held
from probkv_vllm.tools.bench.scrape import Pool, Scrape
from probkv_vllm.tools.bench.timeline import Stream, Timeline
from probkv_vllm.tools.errors import CommandError

DECODE_STEP = 0.01


def served(first_steps, output_tokens, chunk_seconds):
    """Requests whose first tokens come at these steps, each after two steps of prefill."""
    prefilling = {step - back for step in first_steps for back in (0, 1)}
    steps = range(max(first_steps) + output_tokens)
    ends = list(accumulate(DECODE_STEP + chunk_seconds * (step in prefilling) for step in steps))
    arrivals = [ends[step : step + output_tokens] for step in first_steps]
    return Timeline([Stream(100, 0, times, [0] * output_tokens, None) for times in arrivals], [])


@pytest.mark.parametrize("chunk_seconds", [0, 0.1, 10])
def test_decode_throughput_does_not_depend_on_the_cost_of_prefill(chunk_seconds):
    # Three at a time. The second three are prefilled among the last steps of the first.
    timeline = served([1, 3, 5, 102, 104, 106], 100, chunk_seconds)

    assert timeline.decode_tokens_per_second == pytest.approx(3 / DECODE_STEP)
    assert timeline.output_tokens_per_second == pytest.approx(
        600 / (206 * DECODE_STEP + 12 * chunk_seconds)
    )


def test_decode_throughput_counts_a_last_batch_that_is_not_full():
    timeline = served([1, 3, 104], 100, chunk_seconds=1)

    assert timeline.decode_tokens_per_second == pytest.approx((2 * 97 + 99) / (196 * DECODE_STEP))


def test_decode_throughput_is_unknown_if_prefill_never_pauses():
    assert served(range(1, 200, 2), 100, chunk_seconds=1).decode_tokens_per_second is None


def test_a_gauge_is_averaged_over_time():
    readings = [(0, 4), (9, 1), (9.5, 1), (10, 0)]
    scrapes = [Scrape(time, Pool(9, 16, True), 0, count, 0, 0, 0, 0) for time, count in readings]

    assert Timeline([], scrapes).mean("running") == pytest.approx(3.7)


@pytest.mark.parametrize(("copies", "start"), [(1, 0), (3, 16)])
def test_packed_copies_leave_out_the_tails_and_the_shared_start(copies, start):
    # After a document of 100 tokens, 16 of question and 20 of answer lie in 3 blocks.
    report, held = {"start": start, "blocks_after": 5 + 1}, start // 16 + copies * 5 + 3 * 3
    streams = [Stream(116, 0, list(range(1, 41)), [0] * 40, report)] * 3
    scrape = Scrape(20.5, Pool(100, 16, True), held / 100, 3, 0, 0, 0, 0)

    assert blocks_held(Timeline(streams, [scrape]), 100)["packed_copies"] == copies


def test_a_server_that_ignores_the_field_is_not_taken_to_compress():
    with pytest.raises(CommandError, match="--attention-backend probkv"):
        Side("balanced", {"ratio": 0.5}).check(None)


def test_a_server_without_metrics_is_refused():
    with pytest.raises(CommandError, match="--disable-log-stats"):
        Scrape.parse("process_open_fds 12.0\n", time=0)
