"""The sampler's operators, against softmax, transformers' filters and hand-worked rows."""

from math import inf

import pytest
import torch
from transformers import TopKLogitsWarper, TopPLogitsWarper

from probkv_vllm.cpu_platform.sampling import apply_logit_bias, gumbel_sample, top_k_top_p

DRAWS = 20_000


def random_logits(*shape):
    return 3 * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def sample(logits, temperatures, seeds, positions, apply_temperature=False):
    """The per-slot arguments are given by row, and stored in the reverse order."""
    slots = torch.arange(len(logits)).flip(0)
    temperatures, seeds, positions = (
        torch.as_tensor(values).expand(len(logits)) for values in (temperatures, seeds, positions)
    )
    state = temperatures.flip(0), seeds.flip(0), positions.contiguous()
    return gumbel_sample(logits, slots, *state, apply_temperature, False, False)


@pytest.mark.parametrize("apply_temperature", [False, True])
@pytest.mark.parametrize(
    ("seeds", "positions"),
    [(torch.arange(DRAWS) - DRAWS // 2, 3), (3, torch.arange(DRAWS))],
    ids=["over seeds", "over positions"],
)
def test_draws_follow_the_softmax(seeds, positions, apply_temperature):
    logits = torch.tensor([2.0, -inf, 0.0, 1.0, -1.0, 2.5])
    drawn = sample(logits.expand(DRAWS, -1), 2.0, seeds, positions, apply_temperature)
    expected = DRAWS * (logits / (2 if apply_temperature else 1)).softmax(0)
    assert ((drawn.bincount(minlength=6) - expected).abs() <= 4 * expected.sqrt()).all()


def test_a_long_tail_far_behind_the_leader_gets_its_share():
    logits = torch.tensor([0.0] + [-8.0] * 500)
    in_tail = sample(logits.expand(DRAWS, -1), 1.0, 0, torch.arange(DRAWS)).count_nonzero()
    expected = DRAWS * logits.softmax(0)[1:].sum()
    assert abs(in_tail - expected) < 4 * expected.sqrt()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_temperature_zero_is_greedy_beside_random_rows(dtype):
    logits = (random_logits(8, 300) / 10).to(dtype)
    drawn = sample(logits, [0.0, 1.0] * 4, torch.arange(8), 0)
    assert (drawn == logits.argmax(1)).tolist() == [True, False] * 4


def test_a_seeded_row_ignores_the_rest_of_its_batch():
    logits = random_logits(8, 300) / 10
    together = sample(logits, 1.0, torch.arange(8), torch.arange(8) + 5)
    assert together.tolist() == [sample(logits[i : i + 1], 1.0, i, i + 5).item() for i in range(8)]


@pytest.mark.parametrize("ks", [None, [1, 5, 300, 40, 290, 300]])
@pytest.mark.parametrize("ps", [None, [0.9, 0.7, 0.95, 1.0, 1e-6, 1.0]])
def test_top_k_and_top_p_match_transformers(ks, ps):
    logits = random_logits(6, 300)
    logits[:, 100:150] = -inf
    expected = logits.clone()
    for i, row in enumerate(expected.split(1)):
        if ks:
            row[:] = TopKLogitsWarper(ks[i])(None, row)
        if ps:
            row[:] = TopPLogitsWarper(ps[i])(None, row)
    k, p = ks and torch.tensor(ks, dtype=torch.int32), ps and torch.tensor(ps)
    assert torch.equal(top_k_top_p(logits, k, p), expected)


def test_allowed_tokens_then_biases_then_the_minimum_length():
    requests = [
        ({}, [0, 1, 2, 3]),
        ({"allowed": [3, 1], "bias": {1: 5, 2: 5}}, [-inf, 6, -inf, 3]),
        ({"stops": [0, 2], "min_len": 7}, [-inf, 1, -inf, 3]),
        ({"stops": [0, 2], "min_len": 6}, [0, 1, 2, 3]),
        ({"allowed": [2], "stops": [0, 2], "min_len": 7, "grammar": 1}, [-inf, -inf, 2, -inf]),
        ({"allowed": [1, 2], "stops": [2], "min_len": 7, "grammar": 1}, [-inf, 1, -inf, -inf]),
    ]
    by_slot = [request for request, _ in reversed(requests)]

    def column(name):
        return torch.tensor([request.get(name, 0) for request in by_slot], dtype=torch.int32)

    def table(name, values=list, dtype=torch.int32):
        rows = [list(values(request.get(name, {}))) for request in by_slot]
        # What a slot's last owner left behind must be ignored.
        padded = [row + [3] * (4 - len(row)) for row in rows]
        return torch.tensor([len(row) for row in rows]), torch.tensor(padded, dtype=dtype)

    logits = torch.arange(4.0).repeat(6, 1)
    num_stops, stops = table("stops")
    apply_logit_bias(
        logits,
        torch.arange(6).flip(0),
        torch.full((6,), 5),
        *table("allowed"),
        *table("bias"),
        table("bias", dict.values, torch.float32)[1],
        column("min_len"),
        num_stops,
        column("grammar"),
        stops,
        True,
    )
    assert logits.tolist() == [expected for _, expected in requests]
