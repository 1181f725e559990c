"""Declaring a proposal, and the trial that it gets at start-up."""

from importlib.metadata import EntryPoint

import pytest
import torch

from probkv_vllm.estimator.selection import select
from probkv_vllm.options import ServerOptions
from probkv_vllm.proposals import Candidates, Proposal, ProposalError, Reads, registry
from tests.engine.test_support import configure
from tests.estimator.test_samplers import candidates


@pytest.fixture(autouse=True)
def forget_afterwards():
    known = set(Proposal.by_name)
    yield
    registry.load_failures.cache_clear()
    for name in Proposal.by_name.keys() - known:
        del Proposal.by_name[name]


def test_a_proposal_that_reads_no_attention_scores_no_queries():
    class ValueNorm(Proposal, name="vnorm"):
        reads = Reads.NORMS

        def log_score(self, entries: Candidates):
            return entries.value_norms.log()

    options = (
        ServerOptions().ask({"budget": 5, "preset": "topk_knorm", "proposal": "vnorm"}).options
    )
    entries = candidates(1, 1, 30)
    assert options.scored_queries == 0
    assert select(entries, options, 5).kept[0, 0, entries.value_norms.topk(5).indices].all()


@pytest.mark.parametrize(
    ("score", "complaint"),
    [
        (lambda entries: 1 / 0, "raised ZeroDivisionError"),
        (lambda entries: entries.keys.norm(dim=-1), "raised AttributeError"),
        (lambda entries: (-entries.value_norms).log(), "returned NaN"),
        (lambda entries: entries.value_norms[0], r"returned the shape \[3, 40\] instead of"),
        (lambda entries: None, "must return a tensor"),
    ],
)
def test_one_that_fails_its_trial_stops_the_start_by_name(tiny_llama, score, complaint):
    class Broken(Proposal, name="broken"):
        reads = Reads.NORMS

        def log_score(self, entries):
            return score(entries)

    with pytest.raises(ValueError, match=f"The proposal broken failed: log_score {complaint}"):
        configure(tiny_llama)
    configure(tiny_llama, backend=None)


def test_nan_in_padding_is_no_failure(tiny_llama):
    class Padded(Proposal, name="padded"):
        def log_score(self, entries):
            return torch.where(entries.present, 0.0, torch.nan)

    assert configure(tiny_llama)


@pytest.mark.parametrize("target", ["no_such_module:Mine", "json:loads"])
def test_entry_point_that_does_not_load_stops_the_start_by_name(tiny_llama, monkeypatch, target):
    monkeypatch.setattr(registry, "entry_points", lambda group: [EntryPoint("mine", target, group)])
    registry.load_failures.cache_clear()
    with pytest.raises(ValueError, match=rf"The proposal mine \({target}\) does not load"):
        configure(tiny_llama)


@pytest.mark.parametrize(("name", "complaint"), [("h2o", "is taken"), ("My-Own", "lower-case")])
def test_name_must_be_free_and_plain(name, complaint):
    with pytest.raises(ProposalError, match=complaint):
        type("Mine", (Proposal,), {}, name=name)
