"""A default with `when: needed`, beside plain and `always`: at a low load, at four times the pool,
and as the load rises and falls."""

import json
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from random import Random
from statistics import fmean

from comparisons.common import connect, new_parser
from comparisons.plots import save_figure
from probkv_vllm.tools import figures
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.hardware import this_machine
from probkv_vllm.tools.bench.timeline import Stream, Timeline

DEFAULT = {"preset": "compact", "when": "needed"}
PLAIN, ALWAYS = Side("plain"), Side("always", {"when": "always"})
NEEDED = Side("needed", stock=True)
SIDES = PLAIN, NEEDED, ALWAYS
PROMPT_TOKENS, OUTPUT_TOKENS = (1300, 2300), 256
# Of the longest requests, as many as the pool holds plain. It holds five of the average one.
POOL = 4
CLIENTS = 20
# The pause before each request of the wave, in what one request takes alone.
WAVE = [0.0] + [1.2] * 3 + [0.15] * 10 + [2.0] * 7


def prompts(driver: Driver, part: str, count: int) -> list[list[int]]:
    lengths = Random(part)
    return [driver.text(lengths.randint(*PROMPT_TOKENS), f"{part} {n}") for n in range(count)]


def is_compressed(stream: Stream) -> bool:
    return bool(stream.report and stream.report["applied"])


def describe(name: str, run: Timeline) -> str:
    return (
        f"  {name}: {run.output_tokens_per_second:.1f} tokens/s, "
        f"{run.growth('preemptions'):.0f} preemptions, "
        f"{sum(map(is_compressed, run.streams))} of {len(run.streams)} compressed, "
        f"first token after {run.first_token_seconds:.1f} s"
    )


def low(driver: Driver) -> float:
    """One request at a time. The sides take turns to go first, as the machine's speed drifts."""
    streams: dict[str, list[Stream]] = {PLAIN.name: [], NEEDED.name: []}
    for number, prompt in enumerate(prompts(driver, "low", 8)):
        for side in (NEEDED, PLAIN) if number % 2 else (PLAIN, NEEDED):
            streams[side.name] += driver.run(side, [prompt], OUTPUT_TOKENS).streams
    plain, needed = streams.values()
    same = sum(a.tokens == b.tokens for a, b in zip(plain, needed, strict=True))
    alone, ours = (fmean(stream.seconds for stream in side) for side in (plain, needed))
    print(f"Low: {same} of {len(plain)} answers equal plain's, at {alone / ours:.3f} of its speed")
    return alone


def high(driver: Driver) -> None:
    """Each side runs twice, and the second round is in the reverse order."""
    print("Four times the pool:")
    texts = prompts(driver, "high", 3 * CLIENTS // 2)
    for side in (*SIDES, *reversed(SIDES)):
        run = driver.run(side.cold(), texts, OUTPUT_TOKENS, CLIENTS)
        print(describe(side.name, run), flush=True)


def wave(driver: Driver, alone: float) -> dict[str, Timeline]:
    print("Rising and falling:")
    texts, delays = prompts(driver, "wave", len(WAVE)), [alone * at for at in accumulate(WAVE)]
    runs = {}
    for side in SIDES:
        runs[side.name] = driver.run(side, texts, OUTPUT_TOKENS, len(texts), 1, delays)
        print(describe(side.name, runs[side.name]), flush=True)
    return runs


def plot(runs: Mapping[str, Timeline], path: Path) -> None:
    titles = ["Requests under way", "The pool's use", "Seconds to the first token"]
    figure, (load, pool, wait) = figures.panels(titles, sharex=True)
    for index, (name, run) in enumerate(runs.items()):
        style = figures.line_style(index, name)
        start, color = run.scrapes[0].time, style["color"]
        times = [scrape.time - start for scrape in run.scrapes]
        spans = [(each.sent - start, each.arrivals[-1] - start) for each in run.streams]
        load.plot(times, [sum(a <= at < b for a, b in spans) for at in times], c=color, label=name)
        pool.plot(times, [scrape.usage for scrape in run.scrapes], c=color)
        wait.scatter(
            [sent for sent, _ in spans],
            [each.first_token_seconds for each in run.streams],
            marker=style["marker"],
            edgecolors=color,
            facecolors=[color if is_compressed(each) else "none" for each in run.streams],
        )
    load.locator_params(integer=True)
    for axes in (load, pool, wait):
        axes.set_xlabel("seconds")
    title = "A load that rises and falls. A filled mark is a compressed request."
    save_figure(figures.finish(figure, title), path)


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--plot", type=Path, default=Path("load.svg"))
    args = parser.parse_args()
    flags = ["--additional-config", json.dumps({"probkv": {"default": DEFAULT}})]
    with connect(args, "bfloat16", max(PROMPT_TOKENS) + OUTPUT_TOKENS, POOL - 1, flags) as client:
        driver = Driver(client)
        print(f"{args.model} on {this_machine()}")
        for side in (PLAIN, ALWAYS):
            driver.run(side, prompts(driver, "warm-up", 2), 16, clients=2)
        alone = low(driver)
        high(driver)
        plot(wave(driver, alone), args.plot)


if __name__ == "__main__":
    main()
