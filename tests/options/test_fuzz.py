import json

from hypothesis import assume, given, settings
from hypothesis import strategies as st

from probkv_vllm.options import Ask, OptionError, Options, ServerOptions
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.schema import PROPOSALS
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol.report import not_applied

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=8, block_size=16, itemsize=4, model_kv_heads=2)
OPERATOR = {
    "default": {"ratio": 0.5, "seed": 3},
    "presets": {"tight": {"preset": "topk_snapkv", "budget": 40}, "capped": {"max_entries": 128}},
    "max_window": 128,
}
servers = st.sampled_from([ServerOptions.parse(None), ServerOptions.parse(OPERATOR)])

awkward = [10**18, 2**63, 10**400, 1e-300, 1e300, "", "%", "all", "nan", "1e999", "[", "\ud800"]
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(st.characters(), max_size=8),
    st.sampled_from([*awkward, *PRESETS, *PROPOSALS]),
)
names = st.sampled_from(list(Options.model_fields))
json_values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(names | st.text(max_size=4) | st.just("\ud800"), inner, max_size=3)
    ),
    max_leaves=6,
)
one_wild_option = st.builds(lambda name, value: {"ratio": 0.5, name: value}, names, json_values)

sound_options = st.builds(
    lambda *groups: {name: value for group in groups for name, value in group.items()},
    st.sampled_from([{"ratio": 0.3}, {"ratio": 0.99}, {"budget": 50}, {"max_entries": 96}]),
    st.sampled_from([{}, {"evict_at": -20}, {"evict_after_message": [0, 1]}]),
    st.fixed_dictionaries(
        {},
        optional={
            "preset": st.sampled_from([*PRESETS, *OPERATOR["presets"]]),
            "proposal": st.sampled_from(list(PROPOSALS)),
            "window": st.integers(1, 128) | st.just("all"),
            "keep_last": st.integers(0, 8),
            "evict_from": st.integers(0, 100),
            "weight_temperature": st.floats(1e-300, 1e300),
            "uniform_mix": st.floats(0, 1),
            "seed": st.integers(-(2**63), 2**63 - 1),
            "correction": st.booleans(),
        },
    ),
)


@settings(max_examples=1000)
@given(servers, json_values | one_wild_option, st.booleans())
def test_any_json_value_gives_an_ask_or_a_short_error(server, value, as_text):
    try:
        ask = server.ask(json.dumps(value) if as_text else value)
    except OptionError as error:
        assert "kv_compression" in str(error)
        assert len(str(error).encode()) < 1000
    else:
        assert ask is None or Ask.model_validate_json(ask.model_dump_json()) == ask


@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from([*OPERATOR, "max_ratio"]), json_values, max_size=2))
def test_any_server_options_are_read_or_named_in_an_error(config):
    try:
        ServerOptions.parse(config).ask(None)
    except OptionError as error:
        assert "--additional-config probkv" in str(error)


@settings(max_examples=300)
@given(servers, sound_options)
def test_a_reports_options_sent_back_resolve_to_themselves(server, value):
    def planned(value):
        ask = server.ask(value).model_copy(update={"message_end": 200})
        return plan(ask, 300, 50, GEOMETRY)

    try:
        first = planned(value)
    except OptionError:
        return
    # Naming a proposal, as a report does, asks for the eviction whatever it frees.
    assume(first.reason_code != "frees_no_block" or first.options.probes)
    reported = json.loads(json.dumps(not_applied(first.options, "", "under_cap")["options"]))
    assert planned(reported) == first
