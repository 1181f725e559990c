import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.estimator.selection import select
from probkv_vllm.options import Options
from probkv_vllm.proposals import Candidates, Proposal

UNPROTECTED = {"keep_first": 0, "keep_last": 0}


def candidates(layers, heads, tokens, seed=0, spread=2.0, same=False):
    """With `same`, every head has one proposal, and so is an independent trial of it."""
    generator = torch.Generator().manual_seed(seed)
    shape = (layers, heads, tokens)
    attention, keys, values = (
        (scale * torch.randn(shape[-1:] if same else shape, generator=generator))
        .exp()
        .expand(shape)
        for scale in (spread, 0.3, 0.3)
    )
    positions = torch.arange(tokens).expand(shape)
    vectors = torch.randn(*shape, 4, generator=generator)
    return Candidates(
        positions, tokens, attention, min(tokens, 64), keys, values, keys=vectors, probes=attention
    )


def weights(sample):
    return torch.where(sample.kept, sample.log_weights.double().exp(), 0)


def assert_mean_is(trials, exact):
    """Within 4.5 standard errors, and precise enough to notice a bias of 5%."""
    error = trials.std() / math.sqrt(trials.numel())
    assert abs(trials.mean() - exact) < 4.5 * error < 0.05 * abs(exact)


def test_the_built_in_proposals_keep_their_public_names():
    assert {name for name, each in Proposal.by_name.items() if each.is_built_in} == {
        *("echo", "replay", "kvzip", "min_var", "min_var_harmonic", "h2o", "h2o_harmonic"),
        *("h2o_mean", "snapkv", "tova", "knorm", "keydiff", "streaming_llm", "uniform"),
    }


@given(
    data=st.data(),
    tokens=st.integers(2, 80),
    proposal=st.sampled_from(sorted(Proposal.by_name)),
    sampler=st.sampled_from(["priority", "top_k"]),
    scope=st.sampled_from(["global", "layer", "head"]),
    pooling=st.sampled_from([1, 5, 10**18 + 1]),
    temperature=st.sampled_from([1e-300, 0.5, 1, 1e300]),
    spread=st.sampled_from([0, 2, 200]),
)
def test_budget_is_exact_and_protected_entries_are_unweighted(
    data, tokens, proposal, sampler, scope, pooling, temperature, spread
):
    keep = data.draw(st.integers(1, tokens - 1))
    first = data.draw(st.integers(0, keep))
    last = data.draw(st.integers(0, keep - first))
    options = Options(
        proposal=proposal,
        sampler=sampler,
        scope=scope,
        pooling=pooling,
        keep_first=first,
        keep_last=last,
        proposal_temperature=temperature,
        weight_temperature=temperature,
    )
    sample = select(candidates(2, 3, tokens, spread=spread), options, keep)
    heads = {"global": 6, "layer": 3, "head": 1}[scope]
    assert (sample.kept.view(-1, heads * tokens).sum(1) == keep * heads).all()
    protected = [*range(first), *range(tokens - last, tokens)]
    assert sample.kept[..., protected].all()
    assert not sample.log_weights[..., protected].any()
    assert sample.log_weights[sample.kept].isfinite().all()


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("scope", ["global", "layer", "head"])
def test_multinomial_keeps_its_budget_on_average(ratio, scope):
    options = Options(sampler="multinomial", scope=scope)
    keep = round(1000 * (1 - ratio))
    sample = select(candidates(6, 4, 1000), options, keep)
    assert sample.kept.sum() == pytest.approx(24 * keep, abs=4 * math.sqrt(24 * keep * ratio) + 12)


def test_multinomial_reaches_entries_below_the_floor():
    options = Options(sampler="multinomial", scope="head", pooling=1, **UNPROTECTED)
    sample = select(candidates(1, 2, 500, spread=30), options, 450)
    assert sample.draws.min() > 1e9
    assert sample.counts.sum(-1).flatten().tolist() == sample.draws.tolist()
    assert sample.kept.sum() == pytest.approx(900, abs=40)


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_probes_give_a_head_the_budget_that_its_scores_earn_and_stay_unbiased(sampler):
    entries = candidates(3000, 2, 50, spread=1, same=True)
    entries = replace(entries, probes=entries.probes * torch.tensor([[1.0], [0.1]]))
    options = Options(proposal="echo", sampler=sampler, pooling=1, **UNPROTECTED)
    sample = select(entries, options, 15)
    retrieving, other = sample.kept.sum(-1).float().mean(0)
    assert retrieving > 3 * other
    for head in range(2):
        assert_mean_is(
            (weights(sample) * entries.probes)[:, head].sum(-1), entries.probes[0, head].sum()
        )


@given(most=st.floats(1, 50), temperature=st.sampled_from([0.5, 1]), seed=st.integers(0, 99))
def test_no_weight_exceeds_max_weight(most, temperature, seed):
    options = Options(max_weight=most, weight_temperature=temperature, seed=seed)
    assert weights(select(candidates(2, 2, 300), options, 60)).max() <= most * (1 + 1e-6)


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
@pytest.mark.parametrize("scope", ["head", "layer"])
def test_numerator_and_denominator_are_unbiased(sampler, scope):
    """For a query that the proposal has not seen."""
    entries = candidates(2000, 2, 100, spread=1, same=True)
    generator = torch.Generator().manual_seed(1)
    mass, value = torch.rand(2, 100, generator=generator, dtype=torch.float64)
    w = weights(select(entries, Options(sampler=sampler, scope=scope, keep_last=4), 25))
    assert_mean_is(w @ mass, mass.sum())
    assert_mean_is(w @ (mass * value), (mass * value).sum())


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_estimate_stays_unbiased_through_repeated_evictions(sampler):
    """Each eviction scores by the corrected attention of a new query, as a server's does."""
    trials, step, rounds = 4000, 20, 5
    generator = torch.Generator().manual_seed(2)
    options = Options(sampler=sampler, scope="head", keep_first=2, keep_last=4)
    w = torch.ones(trials, 1, 30, dtype=torch.float64)
    for number in range(rounds):
        w = torch.cat((w, w.new_ones(trials, 1, step)), -1)
        tokens = w.shape[-1]
        order = (w > 0).long().argsort(dim=-1, stable=True)  # Evicted entries become padding.
        held = w.gather(-1, order)
        query = (0.5 * torch.randn(tokens, generator=generator)).exp()
        norms = torch.ones(held.shape)
        positions = order.masked_fill(held == 0, -1)
        entries = Candidates(positions, tokens, (held * query[order]).float(), 1, norms, norms)
        w = w.scatter(-1, order, held * weights(select(entries, options, 30, number)))
    mass = torch.rand(w.shape[-1], generator=generator, dtype=torch.float64)
    assert_mean_is(w @ mass, mass.sum())
    assert_mean_is(w[..., 2:50] @ mass[2:50], mass[2:50].sum())  # Those that faced every eviction.


def test_multinomial_error_falls_as_one_over_m():
    entries = candidates(500, 1, 400, spread=1, same=True)
    options = Options(sampler="multinomial", scope="head", proposal="h2o", pooling=1, **UNPROTECTED)
    p = entries.attention[0, 0].double()
    value = torch.randn(400, generator=torch.Generator().manual_seed(3), dtype=torch.float64)
    scaled = []
    for keep in (30, 120, 330):
        sample = select(entries, options, keep)
        w = weights(sample)
        error = w @ (p * value) / (w @ p) - p @ value / p.sum()
        scaled.append(float(error.square().mean() * sample.draws[0]))
    assert max(scaled) < 1.3 * min(scaled)


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_weight_temperature_divides_log_weights_and_infinity_is_no_correction(sampler):
    def draw(**options):
        sample = select(candidates(2, 2, 200), Options(sampler=sampler, **options), 80)
        return sample.log_weights[sample.kept]

    assert draw().abs().max() > 0.5
    torch.testing.assert_close(draw(weight_temperature=4), draw() / 4)
    torch.testing.assert_close(draw(weight_temperature=1e300), draw(correction=False))
    assert not draw(correction=False).any()


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_draws_depend_on_the_seed_eviction_layer_and_head_alone(sampler):
    options, whole = Options(sampler=sampler, scope="head"), candidates(3, 4, 200)
    kept = select(whole, options, 80).kept
    tensors = ("positions", "attention", "key_norms", "value_norms")
    part = {name: getattr(whole, name)[1:, 2:] for name in tensors}
    assert select(replace(whole, **part, first_layer=1, first_head=2), options, 80).kept.equal(
        kept[1:, 2:]
    )
    assert not select(replace(whole, **part), options, 80).kept.equal(kept[1:, 2:])
    assert not select(whole, options, 80, eviction=1).kept.equal(kept)
    assert not select(whole, options.model_copy(update={"seed": 1}), 80).kept.equal(kept)


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_rounding_noise_changes_few_entries(sampler):
    entries, options = candidates(4, 4, 1000), Options(sampler=sampler)
    noise = 1 + 1e-5 * torch.randn(4, 4, 1000, generator=torch.Generator().manual_seed(4))
    kept = select(entries, options, 250).kept
    noisy = select(replace(entries, attention=entries.attention * noise), options, 250).kept
    assert (kept & ~noisy).sum() < 0.005 * kept.sum()


def test_top_k_ranks_scores_that_underflow():
    entries = replace(candidates(1, 1, 50), key_norms=torch.arange(50.0).view(1, 1, 50) * 100)
    options = Options(proposal="knorm", sampler="top_k", pooling=1, **UNPROTECTED)
    assert select(entries, options, 10).kept[0, 0].nonzero().flatten().tolist() == list(range(10))
