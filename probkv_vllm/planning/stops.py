"""Where a step may end, and so where an eviction may fall."""

from bisect import bisect_left
from dataclasses import dataclass

from probkv_vllm.options.ask import Spans


@dataclass(frozen=True)
class Stops:
    unbroken: Spans = ()
    """Images whose tokens all see each other, and so are computed in one step."""
    multiple: int = 1
    """Other cache groups can be resumed only from the end of a block."""

    def before(self, position: int) -> int:
        """The last point, up to this one, from which later requests can go on."""
        while (stop := self.outside(position - position % self.multiple)) != position:
            position = stop
        return position

    def outside(self, position: int) -> int:
        """This position, or the start of the image that it would break."""
        index = bisect_left(self.unbroken, (position,))
        while index and position < self.unbroken[index - 1][1]:
            position, index = self.unbroken[index - 1][0], index - 1
        return position

    def after(self, position: int) -> int:
        """This position, or the end of the image that it would break."""
        for first, end in self.unbroken:
            position = end if first < position < end else position
        return position

    def free_until(self, position: int, limit: int) -> int:
        """How far every position from this one on is outside the images."""
        return min([limit, *(first for first, end in self.unbroken if end > position)])
