"""Run one kernel on a case, and measure how far it is from the dense reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from probkv_vllm.checks.cases import Case
from probkv_vllm.checks.heads import blank_pool
from probkv_vllm.estimator.reference import attention_map, corrected_attention, probe_map, rotated
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Pool

# A few roundings of the type: a GPU rounds the attention to it, and every kernel its output.
TOLERANCES = {torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 1.6e-2}
SCORE_TOLERANCE = 1e-4  # Attention sums are never rounded to the pool's type.
SMALLEST_PROBED = 1e-20  # A probe's result is checked relative to its size, down to this.
UNTOUCHED = 77.0  # What `out` holds beforehand, and so afterwards in the other kernel's rows.


class Result(NamedTuple):
    error: float
    """The largest |found − exact| / (1 + |exact|); for probes, the largest relative error; or for
    a copy the number of wrong bytes."""
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance  # False for NaN


def only(**kernels: Any) -> Kernels:
    return cast(Kernels, SimpleNamespace(**kernels))


def check_write(kernels: Kernels, case: Case) -> Result:
    geometry, stored, device = case.pool.geometry, case.pool.entries.dtype, case.query.device
    found, exact = (blank_pool(geometry, 3, stored, device) for _ in range(2))
    block_size, random = geometry.block_size, torch.Generator().manual_seed(0)
    slots = torch.randperm(3 * block_size, generator=random)[:37].to(device)
    slots[::5] = -1
    # Far from the middle of two fp8 numbers, where GPUs differ, and some past the range of e4m3.
    numbers = torch.randn(
        len(slots) + 2, 3, geometry.kv_heads, geometry.head_size, generator=random
    )
    numbers = numbers.to(stored).float()
    numbers[1] *= 2**11
    scaled = numbers * torch.tensor([1, *_scales(case)])[:, None, None]
    _, key, value = scaled.to(case.query).unbind(1)
    kernels.write(found, case.layer, key, value, slots)

    live, limits = (slots >= 0).nonzero()[:, 0], torch.finfo(stored)
    entries = torch.cat(numbers.unbind(1)[1:], 2).clamp(limits.min, limits.max).to(exact.entries)
    pages = exact.pages[:, case.layer]
    pages[slots[live] // block_size, :, slots[live] % block_size] = entries[live]
    return _compare_bytes(found, exact)


def check_decode(kernels: Kernels, case: Case) -> Result:
    found, exact = _outputs(case, range(case.batch.decodes))
    # In a real step padding comes last. Here its tokens are also the first prefill's.
    rows = case.batch.decodes
    exact[int(case.batch.query_starts[rows]) : rows * case.batch.decode_queries] = 0
    kernels.decode(case.pool, case.layer, case.query, case.batch, case.logits, found)
    return _compare(found, exact, TOLERANCES[case.query.dtype])


def check_prefill(kernels: Kernels, case: Case) -> Result:
    found, exact = _outputs(case, range(case.batch.decodes, len(case.rows)))
    kernels.prefill(case.pool, case.layer, case.query, case.batch, case.logits, found)
    return _compare(found, exact, TOLERANCES[case.query.dtype])


def check_plain_prefill(prefill: Callable[..., None], case: Case) -> Result:
    """For attention that must also be told the longest row, as `max_seq_len`."""
    longest = max(row.length for row in case.rows)
    return check_prefill(only(prefill=partial(prefill, max_seq_len=longest)), case)


def check_score(kernels: Kernels, case: Case) -> Result:
    scoring = replace(case.scoring, sums=torch.zeros_like(case.scoring.sums))
    kernels.score(case.pool, case.layer, case.query, case.batch, case.logits, scoring)

    exact = torch.zeros(scoring.sums.shape, dtype=torch.float64)
    for r, first, tail_start, tail_column in scoring.tasks.tolist():
        tokens = slice(first, int(case.batch.query_starts[r + 1]))
        weights = scoring.query_weights[tokens].cpu().double()
        tail = case.rows[r].length - tail_start
        for h, head in enumerate(case.heads[r]):
            attention = attention_map(**_operands(case, r, tokens, h), window=case.logits.window)
            sums = (weights @ attention.mean(1))[-(head.packed + tail) :]
            exact[case.layer, h, tail_column - head.packed : tail_column + tail] = sums
    # On a GPU, a rotated query is rounded to its type again.
    rounding = TOLERANCES[case.query.dtype] * any(row.bits for row in case.rows)
    return _compare(scoring.sums, exact, max(SCORE_TOLERANCE, rounding))


def check_probe(kernels: Kernels, case: Case, maximum: bool = False) -> Result:
    probing = replace(case.probing, sums=case.probing.sums.clone(), maximum=maximum)
    kernels.probe(case.pool, case.layer, case.query, case.rotary, case.batch, case.logits, probing)

    exact, probes = case.probing.sums.cpu().double(), case.query.cpu()
    if case.rotary:
        probes = rotated(probes, case.rotary.angles.cpu(), case.rotary.neox).float().to(probes)
    for r, first, start, end, copy_start, column in probing.tasks.tolist():
        tokens = slice(first, int(case.batch.query_starts[r + 1]))
        for h, head in enumerate(case.heads[r]):
            shift = len(head.keys) - case.rows[r].length  # from a position in the tail to its entry
            p = probe_map(
                **_operands(case, r, tokens, h),
                probes=_queries(replace(case, query=probes), tokens, h),
                segment=slice(start + shift, end + shift),
                copy_start=copy_start + shift,
            ).flatten(0, 1)
            sums = exact[case.layer, h, column : column + end - start]
            sums[:] = sums.maximum(p.amax(0)) if maximum else sums + p.square().sum(0)
    # Most results are tiny, and the sampler needs those as exact as the others.
    errors = (probing.sums.cpu() - exact).abs() / (SMALLEST_PROBED + exact)
    return Result(errors.max().item(), SCORE_TOLERANCE)


def check_norms(kernels: Kernels, case: Case) -> Result:
    slots = _filled_slots(case.pool)
    slots[:, ::4] = -1
    found = torch.stack(kernels.norms(case.pool, slots), dim=-1)
    entries = case.pool.entries.flatten(0, 1)[slots].cpu().double()
    exact = entries.unflatten(-1, (2, -1)).norm(dim=-1)
    exact[slots.cpu() < 0] = 0
    return _compare(found, exact, TOLERANCES[torch.float32])


def check_pack(kernels: Kernels, case: Case) -> Result:
    geometry, device = case.pool.geometry, case.query.device
    sources = _filled_slots(case.pool)
    dtype = case.pool.entries.dtype
    arena = blank_pool(geometry, geometry.exact.blocks(sources.numel()), dtype, device)
    found, wanted = (
        Pool.over(torch.cat([case.pool.entries, arena.entries]), geometry) for _ in range(2)
    )
    random = torch.Generator().manual_seed(0)
    indices = torch.randperm(sources.numel(), generator=random).to(device).view_as(sources)
    blocks = len(case.pool.entries) + indices // geometry.exact.per_block
    offsets = indices % geometry.exact.per_block
    live = indices % 5 != 0
    targets = torch.where(live, blocks * geometry.slots_per_block + offsets, -1)
    log_weights = torch.randn(sources.shape, generator=random).to(device)
    origins = torch.randint(2**62, sources.shape, generator=random).to(device)
    kernels.pack(found, sources, targets, log_weights, origins)

    where = blocks[live], offsets[live]
    wanted.entries[where] = case.pool.entries.flatten(0, 1)[sources[live]]
    wanted.exact.log_weights[where] = log_weights[live]
    wanted.exact.origins[where] = origins[live]
    return _compare_bytes(found, wanted)


CHECKS: dict[str, Callable[[Kernels, Case], Result]] = {
    "write": check_write,
    "decode": check_decode,
    "prefill": check_prefill,
    "score": check_score,
    "probe": check_probe,
    "probe, maximum": partial(check_probe, maximum=True),
    "norms": check_norms,
    "pack": check_pack,
}


def _queries(case: Case, tokens: slice, head: int) -> Tensor:  # [tokens, group, head_size]
    return case.query[tokens].unflatten(1, (case.shape.kv_heads, -1))[:, head].cpu()


def _scales(case: Case) -> list[float]:
    return [1.0, 1.0] if case.pool.scales is None else case.pool.scales[case.layer].tolist()


def _operands(case: Case, r: int, tokens: slice, h: int) -> dict[str, Any]:
    """What every function of the reference takes, for some tokens of row `r` in KV head `h`."""
    head, sinks, spans = case.heads[r][h], case.logits.sinks, case.batch.spans
    shift = len(head.keys) - case.rows[r].length
    return {
        "query": _queries(case, tokens, h),
        "keys": head.keys.double() * _scales(case)[0],
        "log_weights": head.log_weights,
        "scale": case.logits.scale,
        "softcap": case.logits.softcap,
        "sinks": None if sinks is None else sinks.view(case.shape.kv_heads, -1)[h].cpu(),
        "spans": None if spans is None else spans[tokens].cpu() + shift,
    }


def _outputs(case: Case, rows: range) -> tuple[Tensor, Tensor]:
    """A strided buffer for a kernel's output, and what it should hold once `rows` are done."""
    tokens, heads, size = case.query.shape
    found = case.query.new_full((tokens, heads + 1, size), UNTOUCHED)[:, :heads]
    exact = found.cpu().double()
    by_head = exact.unflatten(1, (case.shape.kv_heads, -1))
    starts = case.batch.query_starts.tolist()
    for r in rows:
        own = slice(starts[r], starts[r + 1])
        for h, head in enumerate(case.heads[r]):
            values = head.values.double() * _scales(case)[1]
            by_head[own, h] = corrected_attention(
                **_operands(case, r, own, h), values=values, window=case.logits.window
            )
    return found, exact


def _filled_slots(pool: Pool) -> Tensor:  # [3, at most 50]
    """Slots that hold entries, from all over the pool."""
    filled = pool.entries.float().isfinite().all(-1)
    filled[:, pool.geometry.exact.per_block :] = False  # Bookkeeping can pass for an entry.
    slots = filled.flatten().nonzero()[:, 0]
    order = torch.randperm(len(slots), generator=torch.Generator().manual_seed(0))
    return slots[order[: min(150, len(slots) // 3 * 3)]].view(3, -1)


def _compare(found: Tensor, exact: Tensor, tolerance: float) -> Result:
    errors = (found.cpu().double() - exact).abs() / (1 + exact.abs())
    return Result(errors.max().item(), tolerance)


def _compare_bytes(found: Pool, exact: Pool) -> Result:
    wrong = found.entries.view(torch.uint8) != exact.entries.view(torch.uint8)
    return Result(float(wrong.sum()), 0.0)
