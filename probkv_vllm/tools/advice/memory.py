"""The blocks that requests hold once they have answered, if a prefix cache shares all it can."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise

from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.tools.advice.answers import Answer


class Cache:
    """Holds every request that it is given."""

    def __init__(self, block_size: int) -> None:
        self._size = block_size
        self._held: set[Hashable] = set()

    def add(self, answer: Answer, hashes: Sequence[int]) -> float:
        """The blocks that this request adds. `hashes` are those of its prompt's blocks."""
        pieces = dict(self._pieces(answer, hashes))
        added = sum(blocks for name, blocks in pieces.items() if name not in self._held)
        self._held.update(pieces)
        return added

    def _pieces(self, answer: Answer, hashes: Sequence[int]) -> Iterator[tuple[Hashable, float]]:
        """Each under a name that two requests have only if the server would share it."""
        size = self._size

        def up_to(position: int) -> Hashable:
            whole, rest = divmod(position, size)
            if rest or whole > len(hashes):
                return "own", answer.request, position
            return position, hashes[whole - 1]

        # The last token of an answer is never fed to the model.
        blocks = ceil_div(answer.prompt_tokens + answer.answer_tokens - 1, size)
        if not (answer.report and answer.compressed):
            yield from ((up_to((block + 1) * size), 1) for block in range(blocks))
            return
        start, point = answer.report["start"], answer.report["tokens"]
        yield from ((up_to((block + 1) * size), 1) for block in range(start // size))
        # The report counts the block that holds the eviction point, which begins the tail.
        packed = answer.report["blocks_after"] - bool(point % size)
        segment = answer.report["options"]["segment"] or point
        borders = range((start // segment + 1) * segment, point, segment)
        for first, end in pairwise((start, *borders, point)):
            yield (start, up_to(end)), packed * (end - first) / (point - start)
        for block in range(point // size, blocks):
            yield (start, up_to(point), up_to((block + 1) * size)), 1
