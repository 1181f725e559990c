import json

import pytest

from probkv_vllm.options import OptionError
from probkv_vllm.options.parse import parse


@pytest.mark.parametrize(
    "value",
    [
        0.75,
        "0.75",
        ".75",
        "75%",
        " 75 % ",
        {"ratio": "75%"},
        {"RATIO": "0.75", "budget": None},
        '{"Ratio": 0.75}',
        json.dumps("75%"),
    ],
)
def test_a_ratio_has_many_spellings(value):
    assert parse(value) == {"ratio": 0.75}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"Keep-Last": "8"}, {"keep_last": 8}),
        ({"keep_last": 8.0}, {"keep_last": 8}),
        ({"proposal": "Min-Var-Harmonic"}, {"proposal": "min_var_harmonic"}),
        ({"sampler": " TOP-K"}, {"sampler": "top_k"}),
        ({"window": "ALL"}, {"window": "all"}),
        ({"window": "16"}, {"window": 16}),
        ({"correction": "False"}, {"correction": False}),
        ({"evict_at": "-5"}, {"evict_at": -5}),
        ({"evict_after_message": ["0", -1]}, {"evict_after_message": (0, -1)}),
        ({"evict_after_message": "[0, -1]"}, {"evict_after_message": (0, -1)}),
        ({"weight_temperature": "1e-3"}, {"weight_temperature": 0.001}),
    ],
)
def test_ordinary_spellings_work(given, meant):
    assert parse(given) == meant


@pytest.mark.parametrize("value", [False, "false", "FALSE", 0, "0%"])
def test_false_is_a_ratio_of_zero(value):
    assert parse(value) == {"ratio": 0}


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ({"bits": 8}, ["bits", "must be 4", "got 8"]),
        ([0.5], ["an object", "[0.5]"]),
        (75, ["ratio", "got 75", "send 0.75"]),
        ("75", ["send 0.75"]),
        (1, ["below 1", "got 1"]),
        (-0.1, ["at least 0", "-0.1"]),
        (float("nan"), ["ratio", "NaN"]),
        ({"ratio": True}, ["ratio", "got true"]),
        ({"weight_temperature": float("inf")}, ["weight_temperature", "finite", "Infinity"]),
        ({"proposal_temperature": 0}, ["proposal_temperature", "above 0"]),
        ({"ration": 0.5}, ["'ration'", "Did you mean ratio?"]),
        ({"proposal": "snapkb"}, ["'snapkb'", "Did you mean snapkv?", "knorm"]),
        ({"pooling": 4}, ["pooling", "odd", "got 4"]),
        ({"window": "-3"}, ["window", '"all"', "'-3'"]),
        ({"budget": 2.5}, ["budget", "integer", "2.5"]),
        ({"seed": 10**400}, ["seed", "64-bit"]),
        ({"max_entries": 63}, ["max_entries", "at least 64", "63"]),
        ({"evict_after_message": [0, 1, 2]}, ["evict_after_message", "pair"]),
        ({"ratio": 0.5, "budget": 8}, ["ratio or budget, not both"]),
        ({"evict_at": 5, "evict_after_message": 0}, ["evict_at or evict_after_message"]),
        ({"ratio": 0, "max_entries": 64}, ["turns compression off", "max_entries"]),
        ({"ratio": 0.5, "Ratio": 0.6}, ["twice"]),
        ('{"ratio": 0.5', ["not valid JSON"]),
        ("[" * 4000, ["not valid JSON"]),
        ("0" * 5000, ["at most 4096 characters"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_names_the_option_the_value_and_what_is_allowed(value, words):
    with pytest.raises(OptionError) as error:
        parse(value)
    for word in ["kv_compression", *words]:
        assert word in str(error.value)
