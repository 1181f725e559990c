"""What a worker checks of one kind of layer before it serves, in a pool of the check's own.

The checks reach every form of every kernel that serving does, so they are the warm-up too: nothing
is compiled later, and nothing serves that has not been checked.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch

from probkv_vllm.checks.cases import Case, build, with_rotary
from probkv_vllm.checks.eviction import check_eviction
from probkv_vllm.checks.kernels import (
    Result,
    check_decode,
    check_plain_prefill,
    check_prefill,
    check_probe,
    check_score,
    check_write,
    only,
)
from probkv_vllm.checks.rows import PLAIN_ROWS, Row, Shape, echo, quantised
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import SHORTEST_BUNDLED
from probkv_vllm.planning.geometry import ceil_div

Check = tuple[str, Callable[[], Result]]


@dataclass(frozen=True)
class Use:
    """What a server does with layers of one shape."""

    shape: Shape
    dtype: torch.dtype
    most_drafts: int = 0
    compresses: bool = False
    rotaries: Collection[tuple[int, bool]] = ()
    """Those of echo, as `rotary_dim` and `neox`."""


def checks_of(
    use: Use,
    kernels: Kernels,
    device: torch.device,
    triton: bool,
    plain_prefill: Callable[..., None] | None = None,
) -> Iterator[Check]:
    rows = _rows(use.shape.block_size, use.compresses)
    case = build(use.shape, use.dtype, device, rows)
    attention = _divided if triton else lambda case: kernels
    yield "write", partial(check_write, kernels, case)
    yield "prefill", partial(check_prefill, attention(case), case)
    yield "decode", partial(check_decode, attention(case), case)
    decodes = [row for row in rows if row.queries <= 1]
    for drafts in range(1, use.most_drafts + 1):
        drafting = build(replace(use.shape, drafts=drafts), use.dtype, device, decodes)
        yield f"decode with {drafts} drafts", partial(check_decode, attention(drafting), drafting)
    if plain_prefill:
        plain = build(replace(use.shape, images=False), use.dtype, device, PLAIN_ROWS)
        yield "plain prefill", partial(check_plain_prefill, plain_prefill, plain)
    if use.compresses:
        yield from _compression(use, kernels, case, triton)


def _compression(use: Use, kernels: Kernels, case: Case, triton: bool) -> Iterator[Check]:
    yield "score", partial(check_score, kernels, case)
    yield "probe", partial(check_probe, kernels, replace(case, rotary=None))
    for rotary in use.rotaries:
        yield "probe with a rotation", partial(check_probe, kernels, with_rotary(case, *rotary))
    yield "evict", partial(check_eviction, kernels, case.pool, fused=False)
    yield "quantise", partial(check_eviction, kernels, case.pool, fused=False, bits=4)
    if triton:
        from probkv_vllm.checks.decodes import check_decode_scoring

        tasks = case.scoring.tasks[case.scoring.tasks[:, 0] < case.batch.decodes]
        decodes = replace(case, scoring=replace(case.scoring, tasks=tasks))
        yield "score, after the decodes", partial(check_decode_scoring, decodes)
        yield "evict, fused", partial(check_eviction, kernels, case.pool, fused=True)
        yield "quantise, fused", partial(check_eviction, kernels, case.pool, fused=True, bits=4)


def _rows(block_size: int, compresses: bool) -> list[Row]:
    """Plain, packed and sharing, in each format. At any block size, a tail crosses a border."""
    border = block_size * ceil_div(128, block_size)
    hole = 0, border - 13
    leader = Row(1, border + 9, hole, (150, 7), scored=1, segments=2)
    follower = Row(1, border - 5, hole, segments=0, shares=(1, 2))
    prefill = Row(21, border + 8, hole, (60, 0, 17), scored=5, probed=echo(hole[1], border + 8))
    decodes, prefills = [Row(1, 70, scored=1), leader, follower], [prefill]
    if compresses:
        decodes += quantised([leader, replace(follower, shares=(3, 2))], block_size)
        prefills += quantised(prefills, block_size)
    blocks = ceil_div(SHORTEST_BUNDLED, block_size)
    plain = Row(1, blocks * block_size + 3)
    decodes += [plain, replace(plain, shares=(len(decodes), blocks))]
    return [*decodes, Row(0, 0), Row(19, 30, scored=9, probed=echo(11, 30)), *prefills]


def _divided(case: Case) -> Kernels:
    """As a server runs Triton's attention: with the step divided once for all layers."""
    from probkv_vllm.kernels.gpu.divider import Divider

    divider = Divider(len(case.rows), case.query, case.logits)
    return only(
        decode=lambda *operands: divider.decode(case.pool, case.batch)(*operands),
        prefill=lambda *operands: divider.prefill(case.pool, case.batch)(*operands),
    )
