"""What a started engine can do, beside what its operator allows."""

from dataclasses import dataclass

_UNLIMITED = 1 << 24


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
