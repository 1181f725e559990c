"""`probkv doctor --compile`: what each Triton kernel would use of GPUs that are not there."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Container
from dataclasses import dataclass

import torch
import triton
from triton.compiler import CompiledKernel

from probkv_vllm.checks.compiling import TARGETS, compiling_for, launch_all
from probkv_vllm.checks.rows import Shape
from probkv_vllm.kernels.gpu import spec
from probkv_vllm.planning.geometry import ceil_div

TENSOR_MEMORY_COLUMNS = 512  # of a multiprocessor of sm_100. The others have none, and use none.
USUAL = (
    (Shape(kv_heads=8, group=4, head_size=128), torch.bfloat16),
    (Shape(kv_heads=8, group=8, head_size=128), torch.float16),
)
# Bytes of a thread. So few are what it keeps from one head to the next, outside of the hot loops.
HARMLESS_SPILL = 48
# These fill sm_100's tensor memory, and spill a little. They only have to launch.
WIDEST = Shape(kv_heads=2, group=8, head_size=256), torch.bfloat16


@dataclass(frozen=True)
class Resources:
    kernel: str
    warps: int
    registers: int  # of a thread
    spilled: int  # bytes of a thread's stack
    shared: int  # bytes of a program
    tensor_memory: int = 0  # columns of a program

    def fits(self, target: str) -> bool:
        """Whether the kernel would launch at all."""
        most_shared = TARGETS[target].shared_limit
        return self.shared <= most_shared and self.tensor_memory <= TENSOR_MEMORY_COLUMNS

    def __str__(self) -> str:
        spill = f", spills {self.spilled} B" if self.spilled else ""
        columns = f", {self.tensor_memory} columns" if self.tensor_memory else ""
        return f"{self.warps}, {self.registers}, {ceil_div(self.shared, 1024)} KiB{columns}{spill}"


def print_resources(targets: list[str], quick: bool) -> int:
    """A Markdown table for each shape. Returns 1 if a kernel would not launch, or spills."""
    targets = targets or list(TARGETS)
    if unknown := [target for target in targets if target not in TARGETS]:
        print(f"--compile takes {', '.join(TARGETS)}; got {', '.join(unknown)}.", file=sys.stderr)
        return 2
    problems = []
    for shape, dtype in USUAL[:1] if quick else (*USUAL, WIDEST):
        columns = {target: compile_kernels(target, shape, dtype) for target in targets}
        name = str(dtype).removeprefix("torch.")
        print(f"\n{name}, heads of {shape.head_size}, groups of {shape.group}:\n")
        print(f"| Kernel | {' | '.join(columns)} |\n{'|---' * (1 + len(columns))}|")
        for row in zip(*columns.values(), strict=True):
            print(f"| {row[0].kernel} | {' | '.join(map(str, row))} |", flush=True)
        problems += [
            f"{use.kernel} on {target}"
            for target, column in columns.items()
            for use in column
            if (use.spilled > HARMLESS_SPILL and (shape, dtype) != WIDEST) or not use.fits(target)
        ]
    print("\nEach cell: warps, registers of a thread, shared memory of a program,")
    print(f"and on sm_100 its tensor memory, of {TENSOR_MEMORY_COLUMNS} columns.")
    fits = f"Everything fits, and nothing spills over {HARMLESS_SPILL} B with heads of 128."
    print(f"Too large: {', '.join(problems)}." if problems else fits)
    return 1 if problems else 0


def compile_kernels(
    target: str, shape: Shape, dtype: torch.dtype, only: Container[str] | None = None
) -> list[Resources]:
    with compiling_for(target, only) as compiled:
        launch_all(shape, dtype)
    return [_resources(kernel) for kernel in compiled]


def _resources(kernel: CompiledKernel) -> Resources:
    if kernel.metadata.target.backend == "hip":
        usage = kernel.asm["amdgcn"]
        patterns = r"\.vgpr_count: +(\d+)", r"\.private_segment_fixed_size: +(\d+)"
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin", buffering=0) as binary:
            binary.write(kernel.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary.name]
            usage = subprocess.check_output(command, text=True)
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    registers, spilled = (int(re.findall(pattern, usage)[0]) for pattern in patterns)
    name, metadata = kernel.name.lstrip("_"), kernel.metadata
    if name == "attend":
        (own,) = (each for each in kernel.src.constants.values() if isinstance(each, spec.Spec))
        name = "decode" if own.decode_queries else "prefill"
        if not kernel.src.constants[kernel.src.fn.arg_names.index("walks_rest"),]:
            name += ", quantised"
    tensor_memory = getattr(metadata, "tmem_size", None) or 0
    return Resources(name, metadata.num_warps, registers, spilled, metadata.shared, tensor_memory)
