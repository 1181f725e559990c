"""Which announced prefixes rest on which cached blocks and arenas."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from probkv_vllm.engine.scheduler.events.prefixes import Prefixes, Text


@dataclass(slots=True)
class _Support:
    needs: tuple[Hashable, ...] = ()
    needed_by: set[Hashable] = field(default_factory=set)
    prefixes: dict[str, bytes] = field(default_factory=dict)
    """By model name."""


class Claims:
    """A support is named by its key in a cache. It falls with any of those that it needs."""

    def __init__(self, most: int) -> None:
        self.prefixes = Prefixes()
        self._supports: dict[Hashable, _Support] = {}
        self._most, self._needs = most, 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._supports

    def __len__(self) -> int:
        """The records that could outnumber the pool's blocks."""
        return len(self.prefixes) + self._needs

    def add(self, key: Hashable, needs: Iterable[Hashable] = ()) -> None:
        if key not in self._supports:
            support = self._supports[key] = _Support(tuple(needs))
            self._needs += len(support.needs)
            for need in support.needs:
                self.add(need)
                self._supports[need].needed_by.add(key)

    def is_open(self, key: Hashable, text: Text) -> bool:
        """Whether a claim on this support would be new, and has room."""
        support = self._supports.get(key)
        return len(self) < self._most and not (support and text.name in support.prefixes)

    def claim(self, key: Hashable, text: Text, blocks: int) -> None:
        """While the support stands, a request by that name hits the text's first blocks."""
        if blocks and self.is_open(key, text):
            self._supports[key].prefixes[text.name] = self.prefixes.hold(text, blocks)

    def drop(self, key: Hashable) -> None:
        falling = [key]
        while falling:
            if not (support := self._supports.pop(key := falling.pop(), None)):
                continue
            falling += support.needed_by
            self._needs -= len(support.needs)
            for need in support.needs:
                if need in self._supports:
                    self._supports[need].needed_by.discard(key)
            for last in support.prefixes.values():
                self.prefixes.release(last)
