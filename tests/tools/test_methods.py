import pytest

from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import DefaultRatios, method_name, trial_at, trials

OWN = PRESETS["compact"].values["ratio"]


def test_each_method_runs_at_each_ratio_unless_it_names_its_amount():
    chosen = trials(["paper,weight_temperature=2", "balanced,max_entries=256"], ["0.5,75%"])
    assert list(map(str, chosen)) == [
        "paper,weight_temperature=2 at ratio 0.5",
        "paper,weight_temperature=2 at ratio 0.75",
        "balanced at max_entries 256",
    ]
    assert chosen[0].options == {"preset": "paper", "weight_temperature": 2, "ratio": 0.5}


@pytest.mark.parametrize(
    ("method", "ratios", "amounts"),
    [
        ("compact", DefaultRatios(["0.8", "0.9"]), [("ratio", OWN)]),
        ("Compact,seed=1", [], [("ratio", OWN)]),
        ("compact", ["0.8", "0.9"], [("ratio", 0.8), ("ratio", 0.9)]),
        ("compact,budget=64", DefaultRatios(["0.8"]), [("budget", 64)]),
        ("documents,bits=4", DefaultRatios(["0.8"]), [("ratio", 0.8)]),
        ("an_operator_s", DefaultRatios(["0.8"]), [("ratio", 0.8)]),
    ],
)
def test_a_preset_keeps_its_own_ratio_unless_the_user_names_an_amount(method, ratios, amounts):
    chosen = trials([method], ratios)
    assert [trial.amount for trial in chosen] == amounts
    for trial in chosen:
        assert trial.method == method_name(method)
        assert trial_at(trial.method, trial.amount) == trial


def test_spellings_of_one_method_are_one_trial():
    spellings = ["Balanced,sampler=top-k,correction=False", "balanced,correction=0,sampler=top_k"]
    (trial,) = trials(spellings, ["0.5", ".50"])
    assert trial.method == "balanced,correction=false,sampler=top_k"


@pytest.mark.parametrize(
    ("method", "ratio", "message"),
    [
        ("balanced,sampler=topk", "0.5", "Did you mean top_k"),
        ("balanced", "75", "send 0.75"),
        ("balanced", "0", "always measured"),
        ("balanced,evict_at=5", "0.5", "the command sets it"),
        ("compact,ratio=unset", "0.5", "ratio needs a number"),
        ("documents,bits=3", "0.5", "bits must be 4"),
        ("sampler=top_k", "0.5", "begins with a preset"),
        ("paper,seed=1,seed=2", "0.5", "given twice"),
    ],
)
def test_a_wrong_method_is_explained(method, ratio, message):
    with pytest.raises(CommandError, match=message):
        trials([method], [ratio])
