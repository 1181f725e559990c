"""Which checks `probkv doctor` runs on a device, and how it reports them."""

import platform
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import torch

from probkv_vllm.checks.cases import build, magnified, with_rotary
from probkv_vllm.checks.eviction import check_eviction
from probkv_vllm.checks.graphs import check_replay
from probkv_vllm.checks.kernels import CHECKS, Result, check_plain_prefill
from probkv_vllm.checks.rows import (
    LONG_ROWS,
    PLAIN_ROWS,
    PROBED_ROWS,
    SHARING_ROWS,
    SHORT_PREFILLS,
    Shape,
    awkward_rows,
    quantised,
)
from probkv_vllm.kernels import Kernels, load

CONFIGURATIONS = (
    (Shape(kv_heads=2, group=4, head_size=128), torch.bfloat16),
    (Shape(kv_heads=2, group=8, head_size=128, block_size=64), torch.float16),
    (Shape(kv_heads=3, group=3, head_size=64), torch.bfloat16),
    (Shape(kv_heads=2, group=1, head_size=80, block_size=48), torch.float16),
    (Shape(kv_heads=1, group=7, head_size=96, block_size=32), torch.bfloat16),
    (Shape(kv_heads=1, group=16, head_size=256, softcap=5.0), torch.bfloat16),
    (Shape(kv_heads=2, group=2, head_size=32, softcap=5.0), torch.float32),
    (Shape(3, 3, 64, block_size=576, sinks=True, images=True, drafts=3), torch.bfloat16),
    (Shape(3, 3, 64, window=40, sinks=True, images=True, spare_slots=48), torch.bfloat16),
    (Shape(1, 3, 64, softcap=5.0, fp8=torch.float8_e4m3fn), torch.bfloat16),
)


def examine(interpreted: bool, quick: bool) -> int:
    on_gpu = not interpreted and torch.cuda.is_available()
    device, triton = torch.device("cuda" if on_gpu else "cpu"), on_gpu or interpreted
    kernels = load("gpu" if triton else "cpu")
    print(f"Device    {_describe(device)}")
    print(f"Kernels   {'Triton' if triton else 'Numba'}{', interpreted' if interpreted else ''}")

    verdicts = []
    with _interpreter() if interpreted else nullcontext():
        for shape, dtype in CONFIGURATIONS[: 1 if quick else None]:
            dtype = _supported(dtype, device)
            print(f"\n{str(dtype).removeprefix('torch.')}, {shape}")
            if shape.fp8 and on_gpu and not _takes_fp8(device):
                print("  skipped: e4m3 needs an NVIDIA card of compute capability 8.9 or later")
                continue
            for name, check in _checks(kernels, shape, dtype, device, triton):
                verdicts.append(_report(name, check))

    if not all(verdicts):
        print(f"\n{verdicts.count(False)} of {len(verdicts)} checks FAILED.")
        return 1
    print(f"\nAll {len(verdicts)} checks passed.")
    if on_gpu and not quick:
        _print_timings(kernels, _supported(torch.bfloat16, device), device)
    return 0


def _checks(
    kernels: Kernels, shape: Shape, dtype: torch.dtype, device: torch.device, triton: bool
) -> Iterator[tuple[str, Callable[[], Result]]]:
    case_of = partial(build, shape, dtype, device)
    awkward, long = case_of(), case_of(LONG_ROWS)
    for name, check in CHECKS.items():
        yield name, partial(check, kernels, awkward)
    yield "decode, shared arenas", partial(CHECKS["decode"], kernels, case_of(SHARING_ROWS))
    yield "prefill, few queries", partial(CHECKS["prefill"], kernels, case_of(SHORT_PREFILLS))
    yield "decode, long rows", partial(CHECKS["decode"], kernels, long)
    yield "score, long rows", partial(CHECKS["score"], kernels, magnified(long))
    interleaved = with_rotary(awkward, awkward.shape.head_size // 2, neox=False)
    yield "probe, partly rotated", partial(CHECKS["probe"], kernels, interleaved)
    probed = case_of(PROBED_ROWS)
    yield "probe, long rows", partial(CHECKS["probe"], kernels, probed)
    yield "probe, maximum, long rows", partial(CHECKS["probe, maximum"], kernels, probed)
    if not long.logits.window:
        size = long.shape.block_size
        four_bit = case_of(quantised(awkward_rows(size), size))
        for name in ("decode", "prefill", "score"):
            yield f"{name}, quantised", partial(CHECKS[name], kernels, four_bit)
        shared = case_of(quantised(SHARING_ROWS, size))
        yield "decode, shared quantised arenas", partial(CHECKS["decode"], kernels, shared)
        yield "quantise", partial(check_eviction, kernels, long.pool, fused=triton, bits=4)
    if triton and not long.logits.window:
        from probkv_vllm.checks.decodes import SCORED_DECODES, check_decode_scoring

        decodes = build(replace(shape, images=False, drafts=0), dtype, device, SCORED_DECODES)
        yield "score, after the decodes", partial(check_decode_scoring, decodes)
        yield "evict, fused", partial(check_eviction, kernels, long.pool, fused=True)
    if long.query.is_cuda:
        yield "decode, replayed from a CUDA graph", partial(check_replay, kernels, long)
        from probkv_vllm.engine.worker.native import native_prefill  # vLLM takes seconds to import.

        plain = build(replace(shape, images=False), dtype, device, PLAIN_ROWS)
        if native := native_prefill(plain.pool.geometry, plain.query.dtype, plain.logits):
            check = partial(check_plain_prefill, native.prefill, plain)
            yield f"plain prefill, {native.name}", check


def _report(name: str, check: Callable[[], Result]) -> bool:
    try:
        result = check()
    except Exception:
        # A kernel that does not compile or launch should not hide the state of the others.
        print(f"  FAILED  {name}\n{traceback.format_exc()}", flush=True)
        return False
    figures = f"error {result.error:.1e}, allowed {result.tolerance:.1e}"
    print(f"  {'ok' if result.passed else 'FAILED':<8}{name:<40}{figures}", flush=True)
    return result.passed


def _print_timings(kernels: Kernels, dtype: torch.dtype, device: torch.device) -> None:
    from probkv_vllm.tools.bench import attention, kernel_tables

    shape, steps = attention.GPU_SHAPE, attention.GPU_STEPS
    workload = attention.Workload(dtype=str(dtype).removeprefix("torch."))
    rows = [attention.measure(kernels, device, shape, step, workload) for step in steps]
    kernel_tables.times(rows, workload.dtype).show()


def _interpreter() -> AbstractContextManager[None]:
    from probkv_vllm.kernels.gpu.interpreter import interpreting  # A CPU node may have no Triton.

    return interpreting()


def _takes_fp8(device: torch.device) -> bool:
    return not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 9)


def _supported(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """vLLM serves bfloat16 models in float16 on the GPUs before Ampere."""
    too_old = device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.float16 if dtype == torch.bfloat16 and too_old else dtype


def _describe(device: torch.device) -> str:
    if device.type == "cpu":
        return f"CPU ({platform.machine()}, {torch.backends.cpu.get_cpu_capability()})"
    gpu = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{gpu.name} ({gpu.major}.{gpu.minor}), {gpu.total_memory >> 30} GiB, {runtime}"
