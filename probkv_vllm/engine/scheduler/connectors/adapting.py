"""Stands between the scheduler and vLLM's KV connectors, which take every block to be plain."""

from typing import Any

from vllm.config import KVTransferConfig

from probkv_vllm import seams
from probkv_vllm.engine.connectors import MULTI, NIXL, OFFLOADING, children
from probkv_vllm.engine.scheduler.connectors.adapter import Adapter
from probkv_vllm.engine.scheduler.connectors.handoff import HandOff
from probkv_vllm.engine.scheduler.connectors.offloading import Offloading
from probkv_vllm.engine.scheduler.connectors.plain import PlainOnly
from probkv_vllm.engine.scheduler.connectors.seams import SEAMS


def adapt(scheduler: Any) -> list[Adapter]:
    """Puts an adapter in the place of each of its connectors, and returns them in order."""
    adapters: list[Adapter] = []

    def adapted(connector: Any, config: KVTransferConfig) -> Any:
        name = config.kv_connector
        seams.check(SEAMS.get(name, {}))
        if name == MULTI:
            connector._connectors = [*map(adapted, connector._connectors, children(config))]
            return connector
        kind = HandOff if name in NIXL else Offloading if name == OFFLOADING else PlainOnly
        adapters.append(kind(connector, scheduler))
        return adapters[-1]

    if scheduler.connector:
        scheduler.connector = adapted(scheduler.connector, scheduler.vllm_config.kv_transfer_config)
    return adapters
