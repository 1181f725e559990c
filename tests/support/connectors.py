"""Settings and metrics for servers beside vLLM's KV connectors."""

import json

import numpy as np

SMALL = ["--dtype=float32", "--max-num-batched-tokens=512", "--max-model-len=1024"]
PLAIN, SEGMENTS = {"ratio": 0}, {"ratio": 0.75, "segment": 128, "evict_at": -1}
COMPACT = {"preset": "compact", "segment": 256}


def connector(name, role="kv_both", **extra):
    config = {"kv_connector": name, "kv_role": role, "kv_connector_extra_config": extra}
    return f"--kv-transfer-config={json.dumps(config)}"


def by_source(server):
    """The prompts' tokens so far: those computed, and those that a connector has brought."""
    sources = "local_compute", "external_kv_transfer"
    name = "vllm:prompt_tokens_by_source_total"
    return np.array([server.metric(name, source=source) for source in sources])
