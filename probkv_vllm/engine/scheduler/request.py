"""A compressed request, as the scheduler follows it through its plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.keys import CacheKeys
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.stages import NEVER
from probkv_vllm.protocol.answers import ArenaSummary


@dataclass(kw_only=True)
class Load:
    """What a connector brings into the pool, so that a request can go on after `tokens`."""

    source: object
    tokens: int
    done: int
    """The evictions that the request will then have behind it."""
    summaries: list[ArenaSummary]
    """Of the arenas that the pool lacks, which are the last."""
    is_optional: bool = False
    """If it fails, its tokens are computed, whatever `kv_load_failure_policy` says."""
    reuse: tuple[bool, int] | None = None
    """From a server that evicted for this very request: its `reused` and `reused_tokens`."""
    arenas: list[ArenaBlocks] = field(default_factory=list)
    """Their room, once the request is admitted."""
    places: list[int] = field(default_factory=list)
    """The new blocks in its table, from then on."""


@dataclass(eq=False)
class CompressedRequest:
    """A preemption starts it again, and so does a change of plan."""

    request: Request
    plan: Plan
    keys: CacheKeys | None
    """None without prefix caching."""
    upcoming: Eviction | None = field(init=False)
    clear_until: int = field(init=False)
    """A step that ends by here neither scores nor evicts."""
    arenas: list[ArenaBlocks] = field(default_factory=list)
    reserved: list[KVCacheBlock] = field(default_factory=list)
    hit: list[ArenaBlocks] = field(default_factory=list)
    """What the last look-up found, for as long as the request is waiting."""
    leads: bytes | None = None
    """The arena that it is on its way to, and that others may wait for."""
    follows: int | None = None
    """The number of the arena for which it last waited."""
    cached_blocks: int = 0
    """The leading blocks that it found in a cache."""
    checkpoint: list[KVCacheBlock] = field(default_factory=list)
    """The other groups' blocks at its last border, to which its next stage will go back."""
    load: Load | None = None
    """From its look-up until all of it has arrived."""

    def __post_init__(self) -> None:
        self.done = 0

    @property
    def done(self) -> int:
        """The evictions that it has behind it. `upcoming` and `clear_until` change with it."""
        return self._done

    @done.setter
    def done(self, done: int) -> None:
        self._done, self.upcoming = done, self.plan.evictions.get(done)
        first = self.upcoming.computed_from if self.upcoming else NEVER
        self.clear_until = self.plan.stops.outside(first)

    def attachable(self, first: int = 0) -> Iterator[bytes]:
        """The keys of the arenas that it could start from. Prompt logprobs, for one, allow none."""
        if self.keys:
            count = self.plan.evictions.up_to(self.request.get_max_cache_hit_length())
            yield from (self.keys.arena(self.request, number) for number in range(first, count))

    def key_of(self, eviction: Eviction | None) -> bytes | None:
        """None while some of its tokens have yet to be generated."""
        if not (self.keys and eviction) or not self.keys.knows(self.request, eviction.point):
            return None
        return self.keys.arena(self.request, eviction.number)

    def blocks_to_reserve(self, tokens: int) -> int:
        if self.reserved or (eviction := self.upcoming) is None:
            return 0
        known = self.request.num_tokens
        return self.plan.reserved_blocks(eviction, tokens if tokens > known else known)

    def columns(self, eviction: Eviction) -> int:
        """The most entries that the upcoming eviction covers in one head."""
        held = self.arenas or self.hit
        if held and held[-1].summary:
            return eviction.columns(held[-1].longest_run)
        return eviction.columns(self.plan.longest_run(eviction))
