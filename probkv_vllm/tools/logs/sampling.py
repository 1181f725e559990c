"""Draws a sample from a log of any length, without breaking up what a prefix cache would share."""

import bisect
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from operator import attrgetter
from random import Random
from typing import NamedTuple

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.request import SYSTEM_ROLES, Request

# Requests are related if their first messages, the system's aside, agree for so many characters.
_OPENING = 2000
# Or a template that opens every request would make one group of the whole log.
_DRAWN_TOGETHER = 8
_REMEMBERED_OPENINGS = 100_000
_MOST_KINDS = 32


class Drawn(NamedTuple):
    rank: float
    position: int
    """Among the log's requests."""
    group: int
    """The first position among the turns of one chat, or the questions on one document."""
    request: Request
    kind: str = ""
    weight: float = 1
    """How many of the log's requests it stands for."""


def sample(
    requests: Iterable[Request], size: int, seed: int, kind: Callable[[Request], str] = lambda _: ""
) -> list[Drawn]:
    """Up to `size` of each kind, in whole groups and in the log's order.

    A larger sample contains a smaller one, and one by kind contains one that is not.
    """
    held: dict[str, list[Drawn]] = defaultdict(list)
    counts: Counter[str] = Counter()
    for drawn in _ranked(requests, seed):
        counts[name := kind(drawn.request)] += 1
        if len(counts) > _MOST_KINDS:
            raise CommandError(f"--by makes over {_MOST_KINDS} kinds. Name a coarser field.")
        bisect.insort(held[name], drawn)
        del held[name][size:]
    weighted = (
        drawn._replace(kind=name, weight=counts[name] / len(some))
        for name, some in held.items()
        for drawn in some
    )
    return sorted(weighted, key=attrgetter("position"))


def by_kind(drawn: Iterable[Drawn]) -> dict[str, list[Drawn]]:
    """The commonest in the log comes first."""
    kinds = defaultdict(list)
    for each in drawn:
        kinds[each.kind].append(each)
    return dict(sorted(kinds.items(), key=lambda kind: -sum(each.weight for each in kind[1])))


def count_groups(drawn: Iterable[Drawn]) -> int:
    return len({each.group for each in drawn})


def _ranked(requests: Iterable[Request], seed: int) -> Iterator[Drawn]:
    """Related requests share one random rank, so every request is equally likely to be drawn."""
    random = Random(seed)
    groups: OrderedDict[int, tuple[float, int, int, int]] = OrderedDict()
    for position, request in enumerate(requests):
        opening, turns = hash(_opening(request)), _prefixes(request)
        rank, group, room, previous = groups.pop(opening, (0, position, 0, 0))
        if not room:
            rank, room = random.random(), _DRAWN_TOGETHER
            # A chat that goes on is drawn in parts, but is no more independent for that.
            group = group if previous in turns[:-1] else position
        groups[opening] = rank, group, room - 1, turns[-1]
        if len(groups) > _REMEMBERED_OPENINGS:
            groups.popitem(last=False)
        yield Drawn(rank, position, group, request)


def _prefixes(request: Request) -> list[int]:
    """A hash of the chat up to each of its messages."""
    hashes = (hash(message["content"]) for message in request.messages)
    return list(accumulate(hashes, lambda before, own: hash((before, own))))


def _opening(request: Request) -> str:
    texts = (each["content"] for each in request.messages if each["role"] not in SYSTEM_ROLES)
    return next(texts, "").removesuffix(request.question)[:_OPENING]
