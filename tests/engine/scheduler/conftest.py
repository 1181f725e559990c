import copy

import pytest
from vllm import EngineArgs
from vllm.config import KVEventsConfig

from tests.engine.scheduler.copies import transfer_config
from tests.engine.scheduler.simulation import Engine


@pytest.fixture(scope="session")
def start(tiny_llama):
    base = EngineArgs(
        model=tiny_llama,
        attention_backend="probkv",
        dtype="float32",
        block_size=16,
        max_model_len=1024,
        skip_tokenizer_init=True,
        additional_config={"probkv": {"allow_oversized": True}},
    ).create_engine_config()
    base.cache_config.kv_cache_layout = "BLHNC"

    def start(
        blocks,
        depth,
        chunk=256,
        policy="fcfs",
        caching=True,
        model="",
        default=None,
        copies=(),
        events=False,
        **settings,
    ):
        config = copy.copy(base)
        config.kv_transfer_config = transfer_config(copies)
        config.kv_events_config = KVEventsConfig(events, publisher="null")
        config.cache_config = copy.copy(base.cache_config)
        config.cache_config.enable_prefix_caching = caching
        scheduling = config.scheduler_config = copy.copy(base.scheduler_config)
        scheduling.async_scheduling, scheduling.policy = depth > 1, policy
        scheduling.max_num_batched_tokens = scheduling.max_num_scheduled_tokens = chunk
        vars(scheduling).update(settings)
        return Engine(config, blocks, depth, model, default, copies)

    return start
