"""The kernels around attention over quantised runs: one rotates the queries, and one rotates the
output back and joins it to that of the other entries.

Inside attention's own loops, the addresses that these products need would fill the registers.
"""

import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.codes import rotate
from probkv_vllm.kernels.gpu.division import Division
from probkv_vllm.kernels.gpu.merging import Results
from probkv_vllm.kernels.gpu.quantised import rotated_queries
from probkv_vllm.kernels.gpu.queries import queries_at, query_offsets, softmax_numbers
from probkv_vllm.kernels.gpu.slots import vectors
from probkv_vllm.kernels.gpu.spec import Spec
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.planning.geometry import ceil_div


def rotate_queries(
    pool: Pool,
    layer: int,
    query: Tensor,
    division: Division,
    runs: Results,
    centred: Tensor,
    spec: Spec,
) -> None:
    """Into `runs.out`, where each one's output later takes its place."""
    _rotate_queries[_grid(runs, spec)](
        query, query.stride(0), pool.basis, pool.signs, layer, division.quantised, runs, centred,
        len(runs.out), spec,
    )  # fmt: skip


def join(pool: Pool, division: Division, runs: Results, rest: Results, spec: Spec) -> None:
    """Into `rest.out`."""
    _join[_grid(runs, spec)](pool.signs, division.quantised, runs, rest, len(runs.out), spec)


def _grid(runs: Results, spec: Spec) -> tuple[int, int]:
    return ceil_div(len(runs.out) * spec.group, spec.shape.copy_tile), spec.shape.kv_heads


@triton.jit
def _pairs(tokens: tl.tensor, spec: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    pairs = tl.program_id(0) * spec.shape.copy_tile + tl.arange(0, spec.shape.copy_tile)
    return tl.program_id(1), pairs, pairs < tokens * spec.group


@triton.jit(do_not_specialize=["layer", "tokens"])
def _rotate_queries(
    query: tl.tensor,
    stride: tl.tensor,
    basis: tl.tensor,
    signs: tl.tensor,
    layer: tl.tensor,
    needed: tl.tensor,
    runs: Results,
    centred: tl.tensor,
    tokens: tl.tensor,
    spec: tl.constexpr,
) -> None:
    if tl.load(needed) == 0:
        return
    kv_head, pairs, live = _pairs(tokens, spec)
    queries = queries_at(query, stride, 0, kv_head, pairs, live, spec)
    head = layer * spec.shape.kv_heads + kv_head
    queries, products = rotated_queries(queries, basis, signs, head, spec.shape)
    numbers = softmax_numbers(0, kv_head, pairs, spec)
    targets, mask = vectors(runs.out + numbers * spec.shape.head_size, live, spec.shape)
    tl.store(targets, queries, mask)
    tl.store(centred + numbers, products, live)
    tl.store(runs.log_masses + numbers, -float("inf"), live)  # Other rows keep this.


@triton.jit(do_not_specialize=["tokens"])
def _join(
    signs: tl.tensor,
    needed: tl.tensor,
    runs: Results,
    rest: Results,
    tokens: tl.tensor,
    spec: tl.constexpr,
) -> None:
    if tl.load(needed) == 0:
        return
    kv_head, pairs, live = _pairs(tokens, spec)
    numbers = softmax_numbers(0, kv_head, pairs, spec)
    log_masses = tl.load(runs.log_masses + numbers, live, other=-float("inf"))
    live = log_masses > -float("inf")
    shares = 1 / (1 + tl.exp2(tl.load(rest.log_masses + numbers, live, other=0.0) - log_masses))

    outputs = rotate(
        queries_at(runs.out, runs.stride, 0, kv_head, pairs, live, spec), signs, spec.shape
    )
    starts = rest.out + query_offsets(rest.stride, 0, kv_head, pairs, spec)
    targets, mask = vectors(starts, live, spec.shape)
    others = tl.load(targets, mask, other=0.0).to(tl.float32)
    tl.store(targets, others + shares[:, None] * (outputs - others), mask)
