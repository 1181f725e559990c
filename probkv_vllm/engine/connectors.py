"""The KV connectors that may run beside probkv."""

from collections.abc import Iterator

from vllm import envs
from vllm.config import KVTransferConfig, VllmConfig
from vllm.platforms import current_platform

EXAMPLE, OFFLOADING, MULTI = "ExampleConnector", "OffloadingConnector", "MultiConnector"
NIXL = ("NixlConnector", "NixlPullConnector")
_ACCEPTED = (EXAMPLE, OFFLOADING, MULTI, *NIXL)


def children(connector: KVTransferConfig) -> list[KVTransferConfig]:
    listed = connector.get_from_extra_config("connectors", ())
    return [KVTransferConfig(**each) for each in listed] if connector.kv_connector == MULTI else []


def _family(connector: KVTransferConfig | None) -> Iterator[KVTransferConfig]:
    if connector and connector.kv_connector:
        yield connector
        for child in children(connector):
            yield from _family(child)


def uses_nixl(config: VllmConfig) -> bool:
    return any(each.kv_connector in NIXL for each in _family(config.kv_transfer_config))


def unsupported(config: VllmConfig) -> dict[str, object]:
    """For `support.refuse`."""
    cache, features = config.cache_config, dict[str, object]()
    if cache.kv_offloading_size is not None:  # vLLM has yet to make a connector of it.
        backend = cache.kv_offloading_backend
        features[f"--kv-offloading-backend {backend}"] = backend != "native"
        features["VLLM_USE_SIMPLE_KV_OFFLOAD"] = envs.VLLM_USE_SIMPLE_KV_OFFLOAD
    for connector in _family(config.kv_transfer_config):
        features |= {name: used for name, used in _features(connector, config).items() if used}
    return features


def _features(connector: KVTransferConfig, config: VllmConfig) -> dict[str, object]:
    name, extra = connector.kv_connector, connector.kv_connector_extra_config
    nixl, accepted = name in NIXL, ", ".join(_ACCEPTED)
    return {
        f"the KV connector {name} (only {accepted})": name not in _ACCEPTED,
        f"{name} from kv_connector_module_path": connector.kv_connector_module_path,
        "enable_kv_checksum": connector.enable_kv_checksum,
        # These take a block apart, or find what to copy in the block tables, which list no arena.
        "enable_permute_local_kv": connector.enable_permute_local_kv,
        "offloading in canonical_layout": extra.get("canonical_layout"),
        "NIXL through a host buffer (kv_buffer_device)": nixl
        and connector.kv_buffer_device != current_platform.device_type,
        "NIXL's transfer_mode push": nixl and extra.get("transfer_mode") == "push",
        "NIXL's bidirectional_kv_xfer": nixl and extra.get("bidirectional_kv_xfer"),
        "NIXL with pipeline parallelism": nixl
        and config.parallel_config.pipeline_parallel_size > 1,
        "MultiConnector's load_policy range_aware": extra.get("load_policy") == "range_aware",
    }
