"""What a started engine can do, beside what its operator allows."""

from dataclasses import dataclass
from typing import NamedTuple

_UNLIMITED = 1 << 24


class OtherGroup(NamedTuple):
    """Sliding-window, recurrent or draft layers, which share the pool and are not compressed."""

    block_size: int
    most_blocks: int


@dataclass(frozen=True)
class Capabilities:
    """The defaults stand in until the engine has started."""

    block_size: int = 16
    segment: int = 1024
    """The default for proposals with probes."""
    longest_segment: int = _UNLIMITED
    most_segments: int = _UNLIMITED
    no_echo: str | None = None
    no_replay: str | None = None
    """Why the engine lacks those probes, if it does."""
    no_bits: str | None = None
    """Why it cannot quantise, if so."""
    whole_blocks: bool = False
    """Sliding-window and recurrent layers can share a prefix only up to the end of a block."""
    window_groups: int = 0
    other_groups: tuple[OtherGroup, ...] = ()
    checkpoint_blocks: int = 0
    """Their windows and states at one border, which a request may keep in order to go back."""
    resumes: bool = True
    """Without prefix caching, those layers can go back only to a request's start."""
    resends_media: bool = True
    """A worker may read an image in shared memory only once."""
    draft_tokens: int = 0
    """The slots that speculation takes past a request's end."""
    max_model_len: int = _UNLIMITED
    encoder_tokens: int = _UNLIMITED
    """Of images and the like, in one step."""

    def other_blocks(self, tokens: int) -> int:
        """The most that a request of this length holds beside those of its plan."""
        return self._in_other_groups(tokens) + -(-self.draft_tokens // self.block_size)

    def plain_blocks(self, tokens: int) -> int:
        """All that a plain request of this length needs."""
        return -(-self._slots(tokens) // self.block_size) + self._in_other_groups(tokens)

    def _in_other_groups(self, tokens: int) -> int:
        return sum(min(-(-self._slots(tokens) // size), most) for size, most in self.other_groups)

    def _slots(self, tokens: int) -> int:
        return min(tokens + self.draft_tokens, self.max_model_len)
