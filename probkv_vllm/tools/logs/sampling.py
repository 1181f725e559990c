"""Draws a sample from a log of any length, without breaking up what a prefix cache would share."""

import heapq
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from operator import attrgetter
from random import Random
from typing import NamedTuple

from probkv_vllm.tools.logs.request import SYSTEM_ROLES, Request

# Requests are related if their first messages, the system's aside, agree for so many characters.
_OPENING = 2000
# Or a template that opens every request would make one group of the whole log.
_LARGEST_GROUP = 8
_REMEMBERED_OPENINGS = 100_000


class Drawn(NamedTuple):
    rank: float
    position: int
    """Among the log's requests."""
    group: int
    """The first position among the turns of one chat, or the questions on one document."""
    request: Request


def sample(requests: Iterable[Request], size: int, seed: int) -> list[Drawn]:
    """Whole groups, in the log's order. A larger sample contains a smaller one."""
    return sorted(heapq.nsmallest(size, _ranked(requests, seed)), key=attrgetter("position"))


def _ranked(requests: Iterable[Request], seed: int) -> Iterator[Drawn]:
    """A group shares one random rank, so every request is equally likely to be drawn."""
    random = Random(seed)
    groups: OrderedDict[int, tuple[float, int, int]] = OrderedDict()
    for position, request in enumerate(requests):
        opening = hash(_opening(request))
        rank, group, room = groups.pop(opening, (0, 0, 0))
        if not room:
            rank, group, room = random.random(), position, _LARGEST_GROUP
        if room > 1:
            groups[opening] = rank, group, room - 1
        if len(groups) > _REMEMBERED_OPENINGS:
            groups.popitem(last=False)
        yield Drawn(rank, position, group, request)


def _opening(request: Request) -> str:
    texts = (each["content"] for each in request.messages if each["role"] not in SYSTEM_ROLES)
    return next(texts, "").removesuffix(request.question)[:_OPENING]
