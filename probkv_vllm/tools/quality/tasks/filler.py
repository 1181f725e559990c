"""Brings a context to a chosen length, and hides facts in it."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from random import Random

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.tasks.base import Tokenizer

# Text with no punctuation is cut too, or it would be a single piece that fits no length.
_SENTENCE = re.compile(r".{1,400}?(?:[.!?\n]\s+|[。！？])|.{1,400}", re.DOTALL)


def sentences(text: str) -> list[str]:
    """Each with the space that follows it, so that they join to give `text`."""
    return _SENTENCE.findall(text)


def most_padding(context: Callable[[int], str], tokenizer: Tokenizer, length: int) -> int:
    """The largest n for which `context(n)` has at most `length` tokens. It must grow with n."""

    def size(padding: int) -> int:
        return len(tokenizer.encode(context(padding)))

    if (least := size(0)) > length:
        raise CommandError(f"a length of {length} is too short; this needs {least}.")
    fits, too_long = 0, 16
    while size(too_long) <= length:
        fits, too_long = too_long, 2 * too_long
    return fits + bisect_right(range(fits + 1, too_long), length, key=size)


def planted(facts: Sequence[str], filler: Iterable[str], random: Random) -> list[str]:
    """The facts, in order, at random depths in the filler."""
    pieces = list(filler)
    padding, depths = len(pieces), sorted(random.random() for _ in facts)
    for placed, (fact, depth) in enumerate(zip(facts, depths, strict=True)):
        pieces.insert(placed + round(depth * padding), fact)
    return pieces
