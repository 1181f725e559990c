"""What prompts have in common, and when evicting it would cost memory.

Plain requests share a prefix block by block, but compressed ones only by whole arenas. Each of
those that part inside a segment packs its own copy of all of that segment.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from probkv_vllm.planning.plan import Plan

Hashes = list[bytes]
"""Of a request's blocks, as a plain request has them. Each stands for all before it too."""

# Of the places where prompts part, the commonest are weighed.
_JUNCTIONS = 4


@dataclass(frozen=True)
class Prompt:
    hashes: Hashes
    plan: Plan

    @cached_property
    def break_even(self) -> int:
        """The block from which the evicted range takes as much room plain as all of it packed."""
        plan, size = self.plan, self.plan.geometry.block_size
        arenas = plan.evictions[len(plan.evictions) - 1].held_blocks
        return max(plan.point // size - arenas, plan.start // size)


def common_blocks(one: Hashes, other: Hashes) -> int:
    both = range(min(len(one), len(other)))
    return bisect_left(both, True, key=lambda index: one[index] != other[index])


def repeated_blocks(prompts: Iterable[Hashes]) -> int:
    """The blocks that a prefix cache spares these prompts."""
    return sum(common_blocks(*pair) for pair in pairwise(sorted(prompts)))


def shares_too_much(own: Prompt, other: Hashes) -> bool:
    """Whether its arenas would outweigh all that they cover beside what the two have in common."""
    index = own.break_even
    return index < min(len(own.hashes), len(other)) and own.hashes[index] == other[index]


def costs_memory(own: Prompt, held_whole: int, others: Sequence[Prompt]) -> bool:
    """Whether these would hold more compressed than plain. Each of the `others` shares too much
    with `own`, whose first blocks, `held_whole`, stay in the pool in any case."""
    if shares_too_much(own, own.hashes[:held_whole]):
        return True
    size = own.plan.geometry.block_size
    common = [min(common_blocks(own.hashes, e.hashes), own.plan.point // size) for e in others]
    whole = max(held_whole, own.plan.start // size)
    for junction, _ in Counter(common).most_common(_JUNCTIONS):
        group = [own, *(e for e, blocks in zip(others, common, strict=True) if blocks >= junction)]
        surpluses = dict(_surplus(each, junction) for each in group)
        shared = own.plan.evictions.get(own.plan.evictions.up_to(junction * size) - 1)
        # A shorter prompt holds the rest in its tail.
        evicted = min(junction, *(each.plan.point // size for each in group))
        saved = evicted - whole - (shared.held_blocks if shared else 0)
        if sum(max(each, 0) for each in surpluses.values()) > saved:
            return True
    return False


def _surplus(prompt: Prompt, junction: int) -> tuple[bytes | None, int]:
    """The arenas past the junction, less the blocks that they stand for there. Prompts that would
    share the first of those arenas have the same name for it."""
    evictions, size = prompt.plan.evictions, prompt.plan.geometry.block_size
    if not (first := evictions.get(evictions.up_to(junction * size))):
        return None, 0
    last, end = evictions[len(evictions) - 1], max(first.point // size, 1)
    arenas = last.held_blocks - first.earlier_blocks
    return prompt.hashes[:end][-1], arenas - (last.point // size - junction)
