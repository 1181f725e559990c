"""Seeded traffic for each kind of model, with the invariants checked at every step."""

from collections import Counter

import pytest

from tests.engine.scheduler.traffic import Traffic

ALWAYS = ["preemption", "prefix hit", "packed hit", "eviction", "rolling eviction", "later segment"]
CHAINS = ["preemption between segments", "hit in part of a chain", "hit in a tail"]
DRAFTS = ["rejected draft", "accepted after an eviction", "padding"]
STAGES = ["rewind", "excused"]
# By model: the seeds to try, and what they must come upon.
MODELS = {
    "full": (150, [*ALWAYS, *CHAINS, "replay", "quantised hit"]),
    "by priority": (70, ["preemption", "prefix hit", "preempted in the step that hashed it"]),
    "recurrent window": (50, [*ALWAYS, "hit in a tail"]),
    "ngram images": (50, [*ALWAYS, *DRAFTS, "image"]),
    "eagle window unbroken images": (80, [*ALWAYS, *DRAFTS, "image"]),
    "growing": (30, [*STAGES, "gone back to plain", "preemption", "packed hit", "replay"]),
    "growing recurrent window": (15, STAGES),
    "growing eagle window unbroken images": (15, [*STAGES, "rejected draft", "image"]),
}


@pytest.mark.parametrize("model", MODELS)
def test_any_traffic_keeps_every_block_accounted_for(start, model):
    seen, (seeds, expected) = Counter(), MODELS[model]
    for seed in range(seeds):
        print("seed", seed)
        traffic = Traffic(start, model, seed)
        traffic.play()
        seen.update(traffic.engine.events)
    for event in expected:
        assert seen[event] >= (30 if event in ALWAYS else 5), seen
