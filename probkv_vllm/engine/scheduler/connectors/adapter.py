"""What the scheduler may ask of any connector, beside vLLM's own questions."""

from typing import Any

from vllm.distributed.kv_transfer.kv_connector.v1.base import SupportsHMA, supports_hma
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.others import OtherGroups
from probkv_vllm.engine.scheduler.request import CompressedRequest, Load
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.evictions import Eviction

Finished = tuple[bool, dict[str, Any] | None]
"""Whether the connector still needs the request's blocks, and its `kv_transfer_params`."""


class Adapter(SupportsHMA):
    """Passes on to the connector whatever it does not answer itself."""

    def __init__(self, connector: Any, scheduler: Any) -> None:
        self._connector, self._scheduler = connector, scheduler
        self._blocks: ArenaManager = scheduler.blocks
        self._others: OtherGroups = scheduler.others

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connector, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """MultiConnector sends its statistics under this name, which the frontend looks up."""
        return type(self._connector)

    def offer(self, state: CompressedRequest, reached: int) -> Load | None:
        """What would take a waiting request further than the pool's `reached` tokens."""
        return None

    def keep(self, state: CompressedRequest, eviction: Eviction, arenas: list[ArenaBlocks]) -> None:
        """The workers have said that the request holds these after the eviction."""

    def request_finished(self, request: Request, block_ids: list[int]) -> Finished:
        return self.request_finished_all_groups(request, (block_ids,))

    def request_finished_all_groups(
        self, request: Request, block_ids: tuple[list[int], ...]
    ) -> Finished:
        if supports_hma(self._connector):
            return self._connector.request_finished_all_groups(request, block_ids)
        return self._connector.request_finished(request, block_ids[0] if block_ids else [])

    def _own_load(self, request: Request) -> Load | None:
        state = self._blocks.compressed.get(request.request_id)
        return state.load if state and state.load and state.load.source is self else None
