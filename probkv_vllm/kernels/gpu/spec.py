"""What a kernel is compiled for: the model's shape, and tiles that suit the GPU."""

from functools import cache
from typing import Literal, NamedTuple

import torch
import triton
from torch import Tensor

from probkv_vllm.kernels.layout import Logits
from probkv_vllm.kernels.quantising import rotation_size
from probkv_vllm.planning.geometry import Geometry

Work = Literal["decode", "prefill", "score", "probe"]

SMALLEST_DOT = 16
# Entries that one program of a copying kernel moves, times their padded head size.
COPY_ELEMENTS = 4096
# Pairs in a tile of decode, times the padded head size: as many sums as its registers hold.
MOST_DECODE_ELEMENTS = 4096
INTERPRETED_PROGRAMS = 5


class Shape(NamedTuple):
    """The pool's geometry, in the plain numbers that Triton takes as constants."""

    kv_heads: int
    heads: int
    head_size: int
    width: int  # the head size, padded to a power of two
    block_size: int
    slots_per_block: int
    exact_per_block: int
    quantised_per_block: int
    quantised_starts: tuple[int, ...]
    block_bytes: int
    rotation: int
    copy_tile: int
    fp8: bool


class Tiles(NamedTuple):
    queries: int  # pairs of a token and a query head
    entries: int
    warps: int
    stages: int  # of a loop's pipeline
    resident: int = 1  # programs that a multiprocessor has room for
    registers: int | None = None  # of a thread, where the compiler would take too many for that
    quantised: int = 32  # entries in a tile of codes, which are widened in registers
    start_up: int = 1  # what it costs to find a head and fill its pipeline, in tiles


class Tuning(NamedTuple):
    """Choices that only a GPU can settle. `probkv bench kernels --variants` times others."""

    waves: int = 1  # of programs, among which a step is divided
    decode_pairs: int = SMALLEST_DOT  # in a tile at least: more make larger bundles
    bundles: bool = True
    cut_below: int = 4  # A prefill of more tiles than this for each program leaves them whole.


TUNING = Tuning()


class Spec(NamedTuple):
    """Every constant of an attention kernel. None of them changes while a model is served."""

    shape: Shape
    tiles: Tiles
    group: int
    scale: float
    softcap: float
    window: int
    sinks: bool
    decode_queries: int  # 0 unless the work is decode
    bundle: int  # the most decode rows whose queries share a tile
    programs: int
    cut_below: int
    ptx: bool  # whether its code may have NVIDIA's own instructions

    @property
    def options(self) -> dict[str, int]:
        limit = {"maxnreg": self.tiles.registers} if self.tiles.registers else {}
        return {"num_warps": self.tiles.warps, "num_stages": self.tiles.stages, **limit}


@cache
def shape_of(geometry: Geometry) -> Shape:
    width = max(SMALLEST_DOT, triton.next_power_of_2(geometry.head_size))
    return Shape(
        kv_heads=geometry.kv_heads,
        heads=geometry.heads,
        head_size=geometry.head_size,
        width=width,
        block_size=geometry.block_size,
        slots_per_block=geometry.slots_per_block,
        exact_per_block=geometry.exact.per_block,
        quantised_per_block=geometry.quantised.per_block,
        quantised_starts=geometry.quantised.starts,
        block_bytes=geometry.block_bytes,
        rotation=rotation_size(geometry.head_size),
        copy_tile=COPY_ELEMENTS // width,
        fp8=geometry.itemsize == 1,
    )


def spec_of(
    work: Work,
    geometry: Geometry,
    query: Tensor,
    logits: Logits,
    decode_queries: int = 0,
    tuning: Tuning = TUNING,
) -> Spec:
    queries = query.shape[1] // geometry.kv_heads, query.itemsize, query.device
    numbers = logits.scale, logits.softcap, logits.window, logits.sinks is not None
    return _spec(work, geometry, *queries, *numbers, decode_queries, tuning)


@cache
def _spec(
    work: Work,
    geometry: Geometry,
    group: int,
    itemsize: int,
    device: torch.device,
    scale: float,
    softcap: float,
    window: int,
    sinks: bool,
    decode_queries: int,
    tuning: Tuning,
) -> Spec:
    shape, bundle, pairs = shape_of(geometry), 1, decode_queries * group
    tiles = _tiles(work, shape.width, itemsize, device, max(pairs, tuning.decode_pairs))
    if work == "decode":
        fitted = min(triton.next_power_of_2(pairs), MOST_DECODE_ELEMENTS // shape.width)
        tiles = tiles._replace(queries=max(tuning.decode_pairs, fitted))
        if tuning.bundles and not window:
            bundle = max(1, tiles.queries // pairs)
    programs = _multiprocessors(device) * tiles.resident * tuning.waves
    logits = float(scale), float(softcap), window, sinks
    division = decode_queries, bundle, programs, tuning.cut_below
    return Spec(shape, tiles, group, *logits, *division, ptx=_architecture(device) >= 80)


def _architecture(device: torch.device) -> int:
    """NVIDIA's compute capability, or else 0."""
    if device.type == "cpu":
        return 0
    target = triton.runtime.driver.active.get_current_target()
    return int(target.arch) if target.backend == "cuda" else 0


def _multiprocessors(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).multi_processor_count
    return INTERPRETED_PROGRAMS


def _tiles(work: Work, width: int, itemsize: int, device: torch.device, pairs: int) -> Tiles:
    """Timed on an H100 for 128-wide heads. The rest are sized by `probkv doctor --compile`."""
    if device.type == "cpu":
        # The interpreter pays by the operation, whatever its size.
        return Tiles(queries=128, entries=128, warps=1, stages=1, quantised=128)
    if itemsize == 4:
        # Exact float32 products do without tensor cores, and keep their operands in registers.
        return Tiles(queries=16, entries=16, warps=4, stages=1, resident=2, quantised=16)

    architecture, narrowing = _architecture(device), max(1, width // 128)
    if architecture < 80:
        # 64 KiB of shared memory, and no asynchronous copies to fill more buffers with.
        return Tiles(queries=64 // narrowing, entries=32, warps=4, stages=1, resident=2)
    if work == "decode":
        tiles = Tiles(SMALLEST_DOT, 64 // narrowing, warps=4, stages=3, resident=2, start_up=3)
        if architecture not in (90, 100):
            return tiles
        # Each warp repeats some of a tile's work, and waits for the others. Over codes, that makes
        # two warps a sixth faster than four on an H100, but they have registers for no wider sums.
        if architecture == 90 and pairs <= SMALLEST_DOT and width == 128:
            return Tiles(SMALLEST_DOT, entries=32, warps=2, stages=4, resident=4, start_up=4)
        return tiles._replace(stages=4)
    if work == "probe" and architecture == 90 and narrowing == 1:
        # One program works out its exponentials while the other waits for its products.
        return Tiles(queries=128, entries=64, warps=8, stages=3, resident=2, registers=128)
    if work in ("score", "probe"):
        return Tiles(
            128 // narrowing, 64 // narrowing, warps=8, stages=3, quantised=32 // narrowing
        )
    if architecture == 90:
        return Tiles(
            queries=128, entries=64 // narrowing, warps=8, stages=3, quantised=64 // narrowing
        )
    # Beside prefill's output, other generations have registers for fewer entries.
    if architecture < 90:
        return Tiles(128 // narrowing, SMALLEST_DOT, warps=8, stages=3, quantised=SMALLEST_DOT)
    return Tiles(queries=128 // narrowing, entries=32 // narrowing, warps=8, stages=2)
