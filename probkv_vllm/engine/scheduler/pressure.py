"""Whether memory is short, for the requests that are compressed only `when` it is `"needed"`."""

from collections.abc import Sequence

from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.others import OtherGroups
from probkv_vllm.engine.scheduler.prefixes import repeated_blocks
from probkv_vllm.options.schema import NEEDED
from probkv_vllm.planning.geometry import ceil_div

# Shares of the pool. A request takes room before it saves any, so the first is well below 1.
SHORT_ABOVE, AMPLE_BELOW = 0.75, 0.5
_USUAL_ANSWER = 256


def expected_growth(request: Request) -> int:
    """In tokens. `max_tokens` is often the model's limit, so an answer is taken to double."""
    written = request.num_output_tokens
    return min(request.max_tokens - written - 1, max(written, _USUAL_ANSWER))


class Pressure:
    """Weighs what the traffic would take if those requests were all plain. So compressing them
    does not itself end the shortage, and only a change in the load does."""

    def __init__(self, blocks: ArenaManager, others: OtherGroups) -> None:
        self._blocks, self._others = blocks, others
        self.is_short = False

    def weigh(self, running: Sequence[Request], waiting: Sequence[Request]) -> None:
        pool = self._blocks.block_pool
        size = pool.num_gpu_blocks - 1
        held = size - pool.get_num_free_blocks() + self._spared(running)
        demand = held + sum(map(self._growth, running)) + self._queued(running, waiting)
        self.is_short = demand > size * (AMPLE_BELOW if self.is_short else SHORT_ABOVE)

    def _spared(self, running: Sequence[Request]) -> int:
        states = (self._blocks.compressed.get(request.request_id) for request in running)
        needed = (state for state in states if state and state.plan.options.when == NEEDED)
        return sum(arena.saved_blocks for arena in {a for state in needed for a in state.arenas})

    def _growth(self, request: Request) -> int:
        end = request.num_tokens + expected_growth(request)
        state = self._blocks.compressed.get(request.request_id)
        if state and state.upcoming and state.plan.options.when != NEEDED:
            return self._blocks.growth(state, end)
        return ceil_div(max(end - request.num_computed_tokens, 0), self._blocks.block_size)

    def _queued(self, running: Sequence[Request], waiting: Sequence[Request]) -> int:
        lengths = [request.num_tokens + expected_growth(request) for request in waiting]
        blocks = sum(ceil_div(n, self._blocks.block_size) for n in lengths)
        old, new = ([*map(self._blocks.plain_hashes, each)] for each in (running, waiting))
        shared = repeated_blocks(old + new) - repeated_blocks(old) if new else 0
        return blocks - shared + sum(map(self._others.blocks_at, lengths))
