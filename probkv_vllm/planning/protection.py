"""The entries that are kept whatever their scores. They count against the budget."""

from collections.abc import Iterable

from probkv_vllm.options import FIELD, Ask, OptionError, Options

Spans = tuple[tuple[int, int], ...]
"""Ranges of positions, each as its first and its end."""


def fit_protection(ask: Ask, keep: int, by_role: int) -> Options:
    """Shrink a preset's protection to what `keep_roles` leaves of the budget, `keep_last` first."""
    if by_role > keep:
        raise OptionError(
            f"{FIELD}.keep_roles protects {by_role} tokens, more than the budget of {keep} entries "
            "per head. Protect fewer roles, or keep more."
        )
    keep -= by_role
    protection = {"keep_first": ask.options.keep_first, "keep_last": ask.options.keep_last}
    pinned = {name: protection[name] for name in ask.pinned}
    if sum(pinned.values()) > keep and ask.from_report:
        pinned = {}
    if sum(pinned.values()) > keep:
        asked = " + ".join(f"{name} ({count})" for name, count in pinned.items())
        raise OptionError(
            f"{FIELD}: {asked} is more than the budget of {keep} entries per head. "
            "Protect fewer entries, or keep more."
        )
    room = max((keep if ask.fills_budget else keep // 2) - sum(pinned.values()), 0)
    for name, count in protection.items():
        if name not in pinned:
            protection[name] = min(count, room)
            room -= protection[name]
    return ask.options.model_copy(update=protection)


def within(spans: Iterable[tuple[int, int]], first: int, end: int) -> Spans:
    """The parts of `spans` from `first` up to `end`."""
    cut = ((max(left, first), min(right, end)) for left, right in spans)
    return tuple((left, right) for left, right in cut if left < right)


def merged(spans: Iterable[tuple[int, int]]) -> Spans:
    """The same positions, as disjoint ranges in order."""
    joined: list[tuple[int, int]] = []
    for left, right in sorted(spans):
        if joined and left <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], right)
        elif left < right:
            joined.append((left, right))
    return tuple(joined)


def count(spans: Iterable[tuple[int, int]]) -> int:
    """The positions that lie in any of them."""
    return sum(right - left for left, right in merged(spans))
