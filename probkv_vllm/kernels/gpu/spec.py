"""What a kernel is compiled for: the model's shape, and tiles that suit the GPU."""

from functools import cache
from typing import Literal, NamedTuple

import torch
import triton

from probkv_vllm.kernels.layout import Logits
from probkv_vllm.planning.geometry import Geometry

Work = Literal["decode", "prefill", "score"]

SMALLEST_DOT = 16
# Entries that one program of a copying kernel moves, times their padded head size.
COPY_ELEMENTS = 4096


class Shape(NamedTuple):
    """The pool's geometry, in the plain numbers that Triton takes as constants."""

    kv_heads: int
    heads: int
    head_size: int
    width: int  # the head size, padded to a power of two
    block_size: int
    slots_per_block: int
    packed_per_block: int
    origins_stride: int
    log_weights_stride: int
    copy_tile: int


class Tiles(NamedTuple):
    queries: int  # (token, query head) pairs, so that a group shares each entry that it loads
    entries: int
    warps: int
    stages: int


class Spec(NamedTuple):
    """Every constant of an attention kernel. None of them changes while a model is served."""

    shape: Shape
    tiles: Tiles
    group: int
    scale: float
    softcap: float

    @property
    def options(self) -> dict[str, int]:
        return {"num_warps": self.tiles.warps, "num_stages": self.tiles.stages}


@cache
def shape_of(geometry: Geometry) -> Shape:
    width = max(SMALLEST_DOT, triton.next_power_of_2(geometry.head_size))
    block_bytes = geometry.slots_per_block * geometry.entry_bytes
    return Shape(
        kv_heads=geometry.kv_heads,
        heads=geometry.heads,
        head_size=geometry.head_size,
        width=width,
        block_size=geometry.block_size,
        slots_per_block=geometry.slots_per_block,
        packed_per_block=geometry.packed_per_block,
        origins_stride=block_bytes // 8,
        log_weights_stride=block_bytes // 4,
        copy_tile=COPY_ELEMENTS // width,
    )


@cache
def spec_of(
    work: Work, geometry: Geometry, query_heads: int, logits: Logits, device: torch.device
) -> Spec:
    shape, group = shape_of(geometry), query_heads // geometry.kv_heads
    tiles = _tiles(work, shape.width, geometry.itemsize, device)
    if work == "decode":
        tiles = tiles._replace(queries=max(SMALLEST_DOT, triton.next_power_of_2(group)))
    return Spec(shape, tiles, group, float(logits.scale), float(logits.softcap))


def _tiles(work: Work, width: int, itemsize: int, device: torch.device) -> Tiles:
    """Sized by what `probkv doctor --compile` shows of registers and shared memory."""
    if device.type == "cpu":
        # The interpreter pays by the operation, whatever its size.
        return Tiles(queries=128, entries=128, warps=1, stages=1)
    if itemsize == 4:
        # Exact float32 products do without tensor cores, and keep their operands in registers.
        return Tiles(queries=16, entries=16, warps=4, stages=1)

    target = triton.runtime.driver.active.get_current_target()
    narrowing = max(1, width // 128)
    if target.backend != "cuda" or target.arch < 80:
        # 64 KiB of shared memory, and no asynchronous copies to fill more buffers with.
        return Tiles(queries=64 // narrowing, entries=32, warps=4, stages=1)
    # A tile's address comes from a table, which takes half of the stages: five buffer two tiles.
    if work == "decode":
        return Tiles(queries=SMALLEST_DOT, entries=64 // narrowing, warps=4, stages=5)
    if work == "score":
        return Tiles(queries=128 // narrowing, entries=64 // narrowing, warps=8, stages=5)
    if target.arch == 90:
        return Tiles(queries=128, entries=64 // narrowing, warps=8, stages=5)
    # Beside prefill's output, other generations have registers for only half as many entries.
    return Tiles(queries=128 // narrowing, entries=32 // narrowing, warps=8, stages=5)
