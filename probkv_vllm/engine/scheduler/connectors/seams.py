"""What the adapters use of each connector, beyond the interface that all of them have."""

from probkv_vllm.engine.connectors import MULTI, NIXL, OFFLOADING
from probkv_vllm.seams import Seams

_CONNECTORS = "vllm.distributed.kv_transfer.kv_connector.v1"

_OFFLOADING: Seams = {
    f"{_CONNECTORS}.offloading.scheduler:OffloadingConnectorScheduler": [
        "_acquire_step()",
        "_generate_job_id()",
        "_track_store_job(req_id, keys, trigger, fenced_block_ids, deferred_fence_block_ids)",
        "_current_batch_load_jobs",
        "_job_statuses",
        "_offloading_enabled",
        "_req_status",
        "_store_handlers",
    ],
    f"{_CONNECTORS}.offloading.scheduler:OffloadingConnectorScheduler._update_req_states": [
        "new_block_ids_to_zero"
    ],
}
_NIXL: Seams = {
    f"{_CONNECTORS}.nixl.metadata:NixlConnectorMetadata": ["reqs_to_recv"],
    "vllm.v1.core.sched.scheduler:Scheduler": [
        "defer_block_free",
        "sched_step_seq",
        "processed_step_seq",
    ],
}

SEAMS: dict[str, Seams] = {
    OFFLOADING: _OFFLOADING,
    MULTI: {f"{_CONNECTORS}.multi_connector:MultiConnector": ["_connectors"]},
    **dict.fromkeys(NIXL, _NIXL),
}
"""By the connector's name. Each is imported only if it is in use."""
