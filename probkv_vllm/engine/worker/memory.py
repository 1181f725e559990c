"""Shows vLLM's memory profile the most that probkv allocates, so that the pool leaves room."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from vllm.logger import init_logger
from vllm.sequence import IntermediateTensors

from probkv_vllm.engine.config import over_the_pipeline, server_options, tokens_in_a_step
from probkv_vllm.engine.worker.forward import forward
from probkv_vllm.engine.worker.metadata import new_scorer, new_tables
from probkv_vllm.engine.worker.replay import chunk_tokens
from probkv_vllm.kernels.scratch import scratch_bytes
from probkv_vllm.options import Options
from probkv_vllm.planning.admission import most_key_columns
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.protocol.scratch import ROUND_BYTES, most_columns

logger = init_logger("vllm.probkv")


@contextmanager
def set_aside(
    runner: Any,
    geometry: Geometry,
    one_query: Tensor,
    replays: bool,
    evict: Callable[[int, Options], None],
) -> Iterator[None]:
    """Hold the tables, all the sums that are admitted at once and a layer's scratch memory: while
    the runner profiles its step, and then through a replay, a round of fused evictions and the
    largest single ones."""
    config, device = runner.vllm_config, runner.device
    server, longest = server_options(config), config.model_config.max_model_len
    columns = most_columns(longest, tokens_in_a_step(config))
    sums = torch.empty(geometry.heads, columns, device=device)
    scratch = sums.new_empty(
        scratch_bytes(config.scheduler_config.max_num_batched_tokens, one_query), dtype=torch.uint8
    )
    tables, scorer = new_tables(config, geometry, device), new_scorer(config, geometry, one_query)
    logger.info(
        "probkv sets aside %.0f MiB for scoring and %.0f MiB for its tables, beside an eviction's "
        "scratch memory.",
        (sums.nbytes + scratch.nbytes + scorer.nbytes) / 2**20,
        sum(table.nbytes for table in vars(tables).values()) / 2**20,
    )
    yield
    if replays and server.allow_replay:
        positions = torch.zeros(chunk_tokens(runner), dtype=torch.int64, device=device)
        with torch.inference_mode():
            forward(runner, positions.int(), positions, _made_up_hidden(runner, len(positions)))
    torch.empty(ROUND_BYTES, dtype=torch.uint8, device=device)
    evict(longest, Options())
    heads = over_the_pipeline(config, geometry).heads
    evict(min(longest, server.max_global_entries // heads), Options(scope="global"))
    evict(min(longest, most_key_columns(geometry, server)), Options(proposal="keydiff"))


def _made_up_hidden(runner: Any, tokens: int) -> IntermediateTensors | None:
    """Each rank of a pipeline is profiled by itself."""
    if runner.is_first_pp_rank:
        return None
    dtype = runner.model_config.dtype
    return runner.model.make_empty_intermediate_tensors(tokens, dtype, runner.device)
