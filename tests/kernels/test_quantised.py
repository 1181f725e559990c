"""Both families of kernels over quantised arenas, and the format itself."""

from dataclasses import replace

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from probkv_vllm.checks import heads
from probkv_vllm.checks.cases import build
from probkv_vllm.checks.decodes import SCORED_DECODES, check_decode_scoring
from probkv_vllm.checks.eviction import check_eviction
from probkv_vllm.checks.kernels import CHECKS
from probkv_vllm.checks.rows import (
    SHARING_ROWS,
    SHORT_PREFILLS,
    Row,
    Shape,
    awkward_rows,
    quantised,
)
from probkv_vllm.kernels import load
from probkv_vllm.kernels.quantising import basis_for, decode, encode
from tests.kernels.test_kernels import FEATURES, MODELS, family, rows  # noqa: F401
from tests.support import decoder

ATTENTION = ["decode", "prefill", "score"]
SHAPES = MODELS | FEATURES | {"wide-96": (Shape(1, 2, 96), torch.float32)}
del SHAPES["window"]


def assert_attends(family, case, names=ATTENTION):  # noqa: F811
    for name in names:
        result = CHECKS[name](family[0], case)
        assert result.passed, (name, result)


@pytest.mark.parametrize("model", ["grouped-bfloat16", "ungrouped-float16", "fp8-sinks-images"])
def test_attention_over_codes_matches_the_reference(family, model):  # noqa: F811
    shape, dtype = SHAPES[model]
    awkward = quantised(awkward_rows(shape.block_size), shape.block_size)
    assert_attends(family, build(shape, dtype, family[1], awkward))


@pytest.mark.parametrize(
    ("model", "kernel", "some"),
    [
        ("capped-float32", "decode", SHARING_ROWS),
        ("e5m2-drafts", "decode", SHARING_ROWS[:5]),
        ("capped-float32", "prefill", SHORT_PREFILLS[:1]),
    ],
    ids=["bundles", "drafts", "cut"],
)
def test_shared_and_long_chains_match_the_reference(family, model, kernel, some):  # noqa: F811
    assert_attends(family, build(*SHAPES[model], family[1], quantised(some)), [kernel])


@settings(max_examples=6, suppress_health_check=list(HealthCheck))
@given(one=rows(), other=rows(), seed=st.integers(0, 1000))
def test_any_quantised_chain_beside_any_other_matches_the_reference(family, one, other, seed):  # noqa: F811
    case = build(*SHAPES["capped-float32"], family[1], [*quantised([one]), other], seed)
    assert_attends(family, case, [*ATTENTION, "probe"])


def test_decodes_are_scored_after_the_step(gpu_device):
    case = build(*SHAPES["capped-float32"], gpu_device, quantised(SCORED_DECODES[:6]))
    assert check_decode_scoring(case).passed


@pytest.mark.parametrize("model", SHAPES)
def test_the_encoder_stores_each_entry_to_within_its_steps(family, model):  # noqa: F811
    kernels, device = family
    pool = build(*SHAPES[model], device, [Row(1, 1)]).pool
    assert check_eviction(kernels, pool, fused=kernels is load("gpu"), bits=4).error == 0


def test_the_checks_notice_codes_read_in_another_basis():
    case = build(*SHAPES["capped-float32"], rows=quantised(awkward_rows(16)))
    case = replace(case, pool=replace(case.pool, basis=case.pool.basis.flip(1).contiguous()))
    assert not any(CHECKS[name](load("cpu"), case).passed for name in ATTENTION)


def test_a_pool_that_is_bound_again_has_the_matrix_that_a_graph_captured():
    first, second = (build(*SHAPES["capped-float32"], rows=[Row(1, 1)]).pool for _ in range(2))
    assert first.signs.data_ptr() == second.signs.data_ptr()


def zeros(entries):
    entries.zero_()


def constant_channel(entries):
    entries[..., 3] = 7


def outlier(entries):
    entries[..., -2, 5] = 10_000


ODD = pytest.mark.parametrize("spoil", [zeros, constant_channel, outlier])


@ODD
@pytest.mark.parametrize("size", [64, 80, 96, 256])
def test_an_independent_decoder_finds_each_number_within_half_a_step(size, spoil):
    random = torch.Generator().manual_seed(size)
    halves = torch.randn(2, 50, size, generator=random)
    spoil(halves)
    basis = basis_for(halves[0, :40, None], torch.rand(1, size, generator=random))[0]
    codes = encode(torch.cat(list(halves), 1), basis)
    found = decoder.decode(*(field.numpy() for field in codes), basis.numpy())
    torch.testing.assert_close(
        decode(codes, basis),
        found.entries.float(),
        rtol=1e-5,
        atol=2e-2 if spoil is outlier else 1e-4,
    )
    assert decoder.within_steps(found, torch.cat(list(halves), 1), basis)
    assert (found.steps <= 1.1 * halves.abs().amax(2).T * size**0.5 * 2 + 1e-5).all()


@ODD
def test_odd_heads_and_a_run_of_one_entry_attend_rightly(family, spoil, monkeypatch):  # noqa: F811
    def spoilt(head, start, basis):
        for vectors in (head.keys, head.values):
            spoil(vectors[: start + head.packed + 1][-3:] if spoil is outlier else vectors)
        return heads.with_codes(head, start, basis)

    monkeypatch.setattr("probkv_vllm.checks.cases.with_codes", spoilt)
    some = quantised(
        [Row(1, 40, (0, 32), (1, 20), scored=1), Row(3, 40, (0, 32), (9, 1), scored=3)]
    )
    case = build(Shape(2, 2, 96), torch.float32, family[1], some)
    for name in ATTENTION:
        # Beside 10,000, float32 has three decimal places.
        assert CHECKS[name](family[0], case).error < (5e-3 if spoil is outlier else 2e-5), name


def test_a_bias_and_huge_channels_cost_the_logits_little_in_their_own_basis():
    """As some families' keys have. The queries shrink to match, so the attention is the same."""
    random = torch.Generator().manual_seed(0)
    queries, keys, sample = torch.randn(3, 200, 1, 64, generator=random)
    gains = torch.ones(64).index_fill(0, torch.tensor([30, 31, 62]), 16.0)

    def error(queries, keys, basis):
        found = decode(encode(torch.cat((keys, keys), -1), basis), basis)[..., :64]
        return (queries[:, 0] @ (found - keys)[:, 0].T).std()

    plain = torch.stack((torch.ones(64), torch.zeros(64)))
    odd = queries / gains, keys * gains + 8 * gains
    own = basis_for(sample * gains + 8 * gains, 1 / gains[None])
    assert error(*odd, own) < 1.2 * error(queries, keys, plain) < error(*odd, plain) / 10
