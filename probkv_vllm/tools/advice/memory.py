"""What requests hold once they have answered, and what they prefill, with a prefix cache."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from probkv_vllm.options.schema import AUTO, AUTO_TAIL
from probkv_vllm.proposals import Reads, installed
from probkv_vllm.tools.advice.answers import Answer
from probkv_vllm.tools.client import Json


class Cost(NamedTuple):
    blocks: float
    prefill: int
    """In tokens."""


class Cache:
    """Holds every request that it is given, and shares all that it can."""

    def __init__(self, block_size: int) -> None:
        self._size = block_size
        self._held: set[Hashable] = set()

    def add(self, answer: Answer, hashes: Sequence[int]) -> Cost:
        """What this request adds. `hashes` are those of its prompt's blocks."""
        pieces = dict(self._pieces(answer, hashes))
        added = [cost for name, cost in pieces.items() if name not in self._held]
        self._held.update(pieces)
        return Cost(sum(cost.blocks for cost in added), sum(cost.prefill for cost in added))

    def _pieces(self, answer: Answer, hashes: Sequence[int]) -> Iterator[tuple[Hashable, Cost]]:
        """Each under a name that two requests have only if the server would share it."""
        size, prompt = self._size, answer.prompt_tokens

        def up_to(position: int) -> Hashable:
            whole, rest = divmod(position, size)
            if rest or whole > len(hashes):
                return "own", answer.request, position
            return position, hashes[whole - 1]

        def in_prompt(first: int, end: int) -> int:
            return max(min(end, prompt) - first, 0)

        def blocks(first: int, end: int, *after: Hashable) -> Iterator[tuple[Hashable, Cost]]:
            for at in range(first - first % size, end, size):
                yield (*after, up_to(at + size)), Cost(1, in_prompt(max(at, first), at + size))

        # The last token of an answer is never fed to the model.
        length = prompt + answer.answer_tokens - 1
        if not (answer.report and answer.compressed):
            yield from blocks(0, length)
            return
        start, point, options = (answer.report[key] for key in ("start", "tokens", "options"))
        yield from blocks(0, start)
        # The report counts the block that holds the eviction point, which begins the tail.
        packed = answer.report["blocks_after"] - bool(point % size)
        segment, own = options["segment"] or point, (answer.setting, start)
        borders = range((start // segment + 1) * segment, point, segment)
        for first, end in pairwise((start, *borders, point)):
            prefill = in_prompt(first, end) + _again(end - first, prompt - end, options)
            yield (*own, up_to(end)), Cost(packed * (end - first) / (point - start), prefill)
        yield from blocks(point, length, *own, up_to(point))


def _again(segment: int, prompt_after: int, options: Json) -> int:
    """Replay repeats a segment, and so does an answer that goes back to evict it."""
    proposal = installed().get(options["proposal"])
    replays = bool(proposal and proposal.reads & Reads.REPLAY)
    goes_back = options["evict_at"] == AUTO and prompt_after < AUTO_TAIL
    return replays * segment + goes_back * (segment + AUTO_TAIL)
