"""Device code that loads and encodes quantised entries. `quantising.py` has the format.

Entries are given by their blocks and their offsets in them, as `arena_places` finds them.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels import quantising
from probkv_vllm.kernels.gpu.slots import basis_at, codes_at

KEY_BITS, VALUE_BITS = tl.constexpr(quantising.KEY_BITS), tl.constexpr(quantising.VALUE_BITS)
STEPS_PER_OCTAVE = tl.constexpr(quantising.STEPS_PER_OCTAVE)
LEAST_OCTAVE = tl.constexpr(quantising.LEAST_OCTAVE)
WIDEST_ROTATION = tl.constexpr(quantising.WIDEST_ROTATION)
MOST_SCALE = tl.constexpr(2.0**quantising.MOST_SCALE_OCTAVES)
LARGEST_HALF = tl.constexpr(65504.0)


class Loaded(NamedTuple):
    """A tile of entries in the rotated space. A key is its levels times its step, plus a centre."""

    key_levels: tl.tensor  # [entries, width], which any 16-bit type holds exactly
    value_levels: tl.tensor
    key_steps: tl.tensor  # [entries]
    value_steps: tl.tensor
    log_weights: tl.tensor  # -inf where not live


@triton.jit
def load_codes(
    entries: tl.tensor,
    blocks: tl.tensor,
    offsets: tl.tensor,
    live: tl.tensor,
    shape: tl.constexpr,
    like: tl.constexpr = tl.float32,
    ptx: tl.constexpr = False,
) -> Loaded:
    """The compiler drops what goes unused. Channels past the head's size are finite."""
    fields = codes_at(entries, blocks, offsets, live, shape)
    # Four channels at a time, a byte each.
    nibbles = tl.load(fields.words, fields.high_bits_mask, other=0)
    high = tl.load(fields.high_bits, fields.high_bits_mask, other=0).to(tl.int32)
    high = (high * 0x1001 & 0xF000F) * 0x820  # Each pair of bits goes to bits 5 and 6 of its byte.
    factors = tl.load(fields.factors, live, other=0)
    return Loaded(
        _levels(nibbles << 1 & 0x1E1E1E1E | high & ~0x1E1E1E1E, KEY_BITS, like, ptx),
        _levels(nibbles >> 3, VALUE_BITS, like, ptx),
        _step_of(factors & 255),
        _step_of(factors >> 8 & 255),
        tl.where(live, log_weights_in(factors), -float("inf")),
    )


@triton.jit
def keys_of(
    loaded: Loaded,
    basis: tl.tensor,
    signs: tl.tensor,
    head: tl.tensor,
    like: tl.constexpr,
    shape: tl.constexpr,
) -> tl.tensor:
    """As they were before they were quantised, in the type `like`."""
    scales, centre = basis_at(basis, head, shape)
    keys = loaded.key_levels * loaded.key_steps[:, None] + centre[None, :]
    return (rotate(keys.to(like), signs, shape) * scales[None, :]).to(like)


@triton.jit
def encode(
    keys: tl.tensor,
    values: tl.tensor,
    basis: tl.tensor,
    signs: tl.tensor,
    head: tl.tensor,
    shape: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Nibbles, high bits and both steps, for entries as the pool has them."""
    scales, centre = basis_at(basis, head, shape)
    if keys.dtype.is_fp8():
        keys, values = keys.to(tl.bfloat16), values.to(tl.bfloat16)
    # For the product they only shrink, by powers of two, and so stay exact in their own type.
    keys = (keys.to(tl.float32) / (scales * MOST_SCALE)[None, :]).to(keys.dtype)
    keys = rotate(keys, signs, shape) * MOST_SCALE - centre[None, :]
    keys, key_steps = _to_grid(keys, KEY_BITS)
    values, value_steps = _to_grid(rotate(values, signs, shape), VALUE_BITS)
    high = tl.reshape(keys >> 4, [keys.shape[0], shape.width // 4, 4])
    high_bits = tl.sum(high << 2 * tl.arange(0, 4)[None, None, :], 2)
    return keys & 15 | values << 4, high_bits, key_steps | value_steps << 8


@triton.jit
def log_weights_in(factors: tl.tensor) -> tl.tensor:
    return (factors >> 16).to(tl.int16).to(tl.float16, bitcast=True).to(tl.float32)


@triton.jit
def factors_of(steps: tl.tensor, log_weights: tl.tensor) -> tl.tensor:
    halves = tl.minimum(log_weights, LARGEST_HALF).to(tl.float16).to(tl.int16, bitcast=True)
    return steps & 0xFFFF | halves.to(tl.int32) << 16


@triton.jit
def rotate(vectors: tl.tensor, signs: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """[count, width] times the Hadamard matrix, in float32. It is its own inverse."""
    size: tl.constexpr = min(shape.width, WIDEST_ROTATION)
    rows, columns = tl.arange(0, size)[:, None], tl.arange(0, size)[None, :]
    signs += rows % shape.rotation * WIDEST_ROTATION + columns % shape.rotation
    matrix = tl.load(signs, rows // shape.rotation == columns // shape.rotation, other=0)
    blocks = tl.reshape(vectors, [vectors.shape[0] * shape.width // size, size])
    blocks = tl.dot(blocks, matrix.to(tl.float32).to(blocks.dtype), input_precision="ieee")
    return tl.reshape(blocks, vectors.shape) * shape.rotation**-0.5


@triton.jit
def _levels(
    doubled: tl.tensor, bits: tl.constexpr, like: tl.constexpr, ptx: tl.constexpr
) -> tl.tensor:
    """From words whose bytes have a code from bit 1 on, among other bits. As the mantissa of 64, a
    code needs no conversion from an integer, at which GPUs are slow."""
    if ptx and like.is_bf16() | like.is_fp16():
        program: tl.constexpr = _widening(bits, like.is_bf16())
        pairs = tl.join(
            *tl.inline_asm_elementwise(program, "=r,=r,r", [doubled], (tl.int32, tl.int32), True, 1)
        )
        levels = tl.join(pairs.to(tl.int16), (pairs >> 16).to(tl.int16)).to(like, bitcast=True)
    else:
        codes = doubled[:, :, None] >> 8 * tl.arange(0, 4)[None, None, :] & (2**bits - 1) * 2
        levels = (codes << 16 | 0x42800000).to(tl.float32, bitcast=True) - (64 + (2**bits - 1) / 2)
    return tl.reshape(levels, [doubled.shape[0], 4 * doubled.shape[1]]).to(like)


@triton.constexpr_function
def _widening(bits: int, bfloat16: bool) -> str:
    """The same for two channels at once, in a third of the instructions. The last bit of 512 is
    worth a half in float16, as that of 64 is in bfloat16."""
    kind, base, one = ("bf16", 0x4280, 0x3F80) if bfloat16 else ("f16", 0x6000, 0x3C00)
    mask, offset = (2**bits - 1) * 2, 0x8000 + base + 2**bits - 1
    return f"""{{
        .reg .b32 bytes, one, offset;
        mov.b32 one, {one * 0x10001};
        mov.b32 offset, {offset * 0x10001};
        lop3.b32 bytes, $2, {mask * 0x1010101}, {base % 256 * 0x1010101}, 0xEA;
        prmt.b32 $0, bytes, {base >> 8}, 0x4140;
        prmt.b32 $1, bytes, {base >> 8}, 0x4342;
        fma.rn.{kind}x2 $0, $0, one, offset;
        fma.rn.{kind}x2 $1, $1, one, offset;
    }}"""


@triton.jit
def _step_of(stored: tl.tensor) -> tl.tensor:
    # A conversion would cost what the exponential does. As the mantissa of 2^23, it needs none.
    shifted = (stored | 0x4B000000).to(tl.float32, bitcast=True)
    return tl.exp2(shifted * (1 / STEPS_PER_OCTAVE) + (LEAST_OCTAVE - 2**23 / STEPS_PER_OCTAVE))


@triton.jit
def _to_grid(vectors: tl.tensor, bits: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    half: tl.constexpr = 2 ** (bits - 1)
    vectors = tl.where(vectors == vectors, vectors, 0.0)  # NaN
    octaves = tl.log2(tl.max(tl.abs(vectors), 1) / half) - LEAST_OCTAVE
    steps = tl.clamp(tl.ceil(octaves * STEPS_PER_OCTAVE), 0.0, 255.0).to(tl.int32)
    codes = tl.floor(vectors * (1 / _step_of(steps))[:, None]) + half
    return tl.clamp(codes, 0.0, 2 * half - 1.0).to(tl.int32), steps
