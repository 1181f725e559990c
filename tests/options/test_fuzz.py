import json

from hypothesis import given, settings
from hypothesis import strategies as st

from probkv_vllm.options import Ask, OptionError, Options, ServerOptions
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.proposals import installed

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
    st.sampled_from([*awkward, *PRESETS, *installed()]),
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
