"""How much of the machine a worker takes when the user does not say."""

import os
from typing import TYPE_CHECKING

import torch
from vllm.utils.cpu_resource_utils import get_available_memory
from vllm.utils.torch_utils import available_cpu_count

if TYPE_CHECKING:
    from vllm.config import VllmConfig

POOL_BYTES = 2 << 30
# In requests of full length. While it is packed, one request can need nearly two.
FEWEST_REQUESTS, MOST_REQUESTS = 2, 128
FREE_MEMORY_SHARE = 0.8

_LOCAL_WORKERS = "probkv_cpu_workers"


def count_local_workers(config: "VllmConfig") -> None:
    """Note how many share this machine, before each data-parallel engine is told it is alone."""
    parallel = config.parallel_config
    count = parallel.local_world_size * max(1, parallel.data_parallel_size_local)
    config.additional_config.setdefault(_LOCAL_WORKERS, count)


def threads(config: "VllmConfig") -> int:
    """An equal share of the cores. Torch's own count is of physical cores, but ignores quotas."""
    if "OMP_NUM_THREADS" in os.environ:
        return torch.get_num_threads()
    cores = min(torch.get_num_threads(), available_cpu_count())
    return max(1, cores // config.additional_config[_LOCAL_WORKERS])


def pool_bytes(config: "VllmConfig") -> int:
    """A modest pool: vLLM's own default is 92% of memory, which a CPU shares with all else."""
    model, parallel = config.model_config, config.parallel_config
    entries_per_token = model.get_num_layers(parallel) * model.get_num_kv_heads(parallel)
    entry_bytes = 2 * model.get_head_size() * model.dtype.itemsize
    request_bytes = model.max_model_len * entries_per_token * entry_bytes

    wanted = min(max(POOL_BYTES, FEWEST_REQUESTS * request_bytes), MOST_REQUESTS * request_bytes)
    free = get_available_memory() // config.additional_config[_LOCAL_WORKERS]
    return min(wanted, int(FREE_MEMORY_SHARE * free))
