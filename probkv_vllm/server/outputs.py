"""Takes reports off the engine's outputs, and puts each on its request's finished completion."""

from collections.abc import Mapping
from typing import Any

from vllm.outputs import CompletionOutput
from vllm.v1.engine import EngineCoreOutput

from probkv_vllm.protocol import frontend
from probkv_vllm.server.metrics import metrics


def latch(outputs: list[EngineCoreOutput], states: Mapping[str, Any]) -> None:
    """A report waits on its request's state, as a stop string ends a request without the engine."""
    for output in outputs:
        params = output.kv_transfer_params
        if not params or frontend.UPDATE not in params:
            continue
        update: frontend.Update = params.pop(frontend.UPDATE)
        output.kv_transfer_params = params or None
        for eviction in update["evictions"]:
            metrics().count_eviction(eviction)
        if state := states.get(output.request_id):
            state.probkv_update = update


def deliver(state: Any, completion: CompletionOutput) -> None:
    if completion.finished() and (update := getattr(state, "probkv_update", None)):
        completion.kv_compression = update["report"]
        metrics().count_request(update["report"], update["preset"])


def read_gauges(stats: Any) -> None:
    """Takes ours off the scheduler's statistics, before vLLM's loggers look for a connector's."""
    if stats and frontend.GAUGES in (stats.kv_connector_stats or ()):
        metrics().set_gauges(stats.kv_connector_stats.pop(frontend.GAUGES))
        stats.kv_connector_stats = stats.kv_connector_stats or None


def merge(kept: list[CompletionOutput], added: list[CompletionOutput]) -> None:
    """For a slow reader, vLLM folds later deltas into an earlier one, field by field."""
    for later in added:
        if later.kv_compression:
            earlier = next(completion for completion in kept if completion.index == later.index)
            earlier.kv_compression = later.kv_compression
