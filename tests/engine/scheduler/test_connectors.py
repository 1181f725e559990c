"""The state machine beside vLLM's real connectors, whose copies are late and may fail."""

from collections import Counter
from random import Random

import pytest

from probkv_vllm.options import OptionError
from tests.engine.scheduler.copies import Host, Nixl, prefill
from tests.engine.scheduler.simulation import assert_holds_nothing
from tests.engine.scheduler.traffic import Traffic


class BesideConnectors(Traffic):
    def reset_caches(self):
        """vLLM cannot take back the blocks of a request that is loading."""
        self.scheduler.reset_prefix_cache(reset_connector=self.random.random() < 0.2)


class HandedOff(BesideConnectors):
    def __init__(self, start, model, seed, copies):
        super().__init__(start, model, seed, copies)
        self.prefiller = start(**self.settings | {"blocks": 4000}, copies=[copies[0].prefiller])

    def send(self, prompt, max_tokens, *rest):
        if self.random.random() < 0.2:
            return super().send(prompt, max_tokens, *rest)
        params = prefill(self.prefiller, prompt, *rest)
        try:
            self.engine.add(prompt, max_tokens, *rest, kv_transfer_params=params)
        except OptionError:
            self.prefiller.copies.halves[0].released.add(params["remote_request_id"])

    def play(self):
        super().play()
        self.engine.run(3)  # It has yet to free the prefiller's blocks of requests just aborted.
        self.engine.drain()
        self.prefiller.run(3)
        assert_holds_nothing(self.prefiller)


def host(seed):
    choice = Random(seed).choice
    return Host(choice([30, 400, 400]), choice([1, 1, 3]), delay=choice([0, 0.8]), failures=0.1)


LOADED = ["arenas loaded", "blocks loaded", "flushed"]


@pytest.mark.parametrize(
    ("model", "seeds", "expected"),
    [
        ("full", 40, [*LOADED, "failed load", "preemption", "replay"]),
        ("recurrent window", 25, LOADED),
        ("eagle window images", 25, LOADED),
        ("growing", 15, [*LOADED, "rewind", "excused"]),
    ],
)
def test_no_block_is_reused_while_it_is_offloaded_or_loaded(start, model, seeds, expected):
    seen = Counter()
    for seed in range(seeds):
        print("seed", seed)
        traffic = BesideConnectors(start, model, seed, [host(seed)])
        traffic.play()
        seen.update(traffic.engine.events)
    assert all(seen[event] >= 3 for event in expected), seen


@pytest.mark.parametrize(
    ("model", "seeds", "offloads"),
    [
        ("full", 10, False),
        ("recurrent window", 8, False),
        ("eagle window images", 9, False),
        ("growing", 4, False),
        ("ngram", 6, True),
    ],
)
def test_no_block_is_reused_while_it_is_handed_off(start, model, seeds, offloads):
    seen = Counter()
    for seed in range(seeds):
        print("seed", seed)
        nixl = Nixl(Nixl(), delay=0.7 * (seed % 2), failures=0.1 * (not offloads))
        traffic = HandedOff(start, model, seed, [nixl, *[host(seed)] * offloads])
        traffic.play()
        seen.update(traffic.engine.events)
    assert seen["arenas received"] >= 20, seen
