"""What `balanced` resolves to, where the eviction point falls, and what is inherited."""

import pytest

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS, RESERVED

NO_OPTIONS = ServerOptions()
NO_ECHO = Capabilities(no_echo="it is odd")
NEW_OPTIONS = {"segment": 512, "max_weight": 5, "window_mix": 0.4, "evict_at": "auto"}


def server(**config):
    return ServerOptions.parse(config)


def method(ask):
    return ask.options.model_dump(exclude={"preset", "keep_prompt"})


def test_balanced_is_echo_in_segments_and_documents_is_replay():
    balanced, documents = (
        NO_OPTIONS.ask({"ratio": 0.5, "preset": name}).options for name in ("balanced", "documents")
    )
    assert (balanced.proposal, balanced.segment, balanced.scope) == ("echo", 1024, "global")
    assert (documents.proposal, documents.segment) == ("replay", 1024)


@pytest.mark.parametrize("named", [{"proposal": "h2o"}, {"window": 32}, {"max_entries": 512}])
def test_balanced_starts_from_recent_for_options_written_for_it(named):
    expected = method(NO_OPTIONS.ask({"ratio": 0.5, "preset": "recent", **named}))
    assert method(NO_OPTIONS.ask({"ratio": 0.5, **named})) == expected
    assert method(server(default=named | {"ratio": 0.1}).ask(0.5)) == expected
    for preset in ("balanced", "documents"):
        modern = server(default={"ratio": 0.1, "preset": preset, **NEW_OPTIONS})
        assert method(modern.ask({"ratio": 0.5, **named})) == expected


@pytest.mark.parametrize("default", [0.5, {"ratio": 0.5, "preset": "documents", "segment": 512}])
def test_prompt_logprobs_get_recent_unless_a_point_is_named(default):
    operator = server(default=default)
    assert operator.ask({"evict_at": 100}, exact_prompt=True).options.probes
    options = operator.ask(None, exact_prompt=True).options
    assert (options.proposal, options.segment, options.evict_at) == ("min_var_harmonic", 0, -1)


def test_where_echo_cannot_be_verified_balanced_is_recent_and_echo_is_refused():
    operator = server(default={"ratio": 0.5, "evict_at": "auto"}).on(NO_ECHO)
    assert method(operator.ask(0.5)) == method(NO_OPTIONS.ask({"ratio": 0.5, "preset": "recent"}))
    assert operator.ask({"preset": "documents"}).options.proposal == "replay"
    with pytest.raises(OptionError, match="echo cannot run on this server: it is odd"):
        operator.ask({"proposal": "echo"})
    with pytest.raises(OptionError, match=r"default\.proposal echo cannot run"):
        server(default={"ratio": 0.5, "proposal": "echo"}).on(NO_ECHO)


@pytest.mark.parametrize("name", sorted({*RESERVED, "recent"} - {"balanced"}))
def test_released_presets_inherit_none_of_the_new_options(name):
    operator = server(default={"ratio": 0.5, **NEW_OPTIONS})
    assert method(operator.ask({"ratio": 0.5, "preset": name})) == method(
        NO_OPTIONS.ask({"ratio": 0.5, "preset": name})
    )


@pytest.mark.parametrize("name", sorted(PRESETS.keys() - RESERVED))
def test_operators_preset_wins_over_a_newer_built_in_one(name):
    operator = server(presets={name: {"preset": "paper", "budget": 7}})
    assert operator.ask(name).options.sampler == "multinomial"
    assert operator.ask({"ratio": 0.5, "window": 8}).options.sampler == "priority"


@pytest.mark.parametrize(
    ("config", "value", "point"),
    [
        ({"default": 0.75}, None, "auto"),
        ({"default": 0.75}, {"seed": 1}, "auto"),
        ({"presets": {"tight": 0.8}}, "tight", "auto"),
        ({"default": {"ratio": 0.75, "min_prompt_tokens": 1280}}, None, "auto"),
        ({"default": {"ratio": 0.75, "min_prompt_tokens": 1279}}, None, -1),
        ({"default": 0.75}, 0.75, -1),
        ({"default": {"budget": 100}}, None, -1),
        ({"default": {"ratio": 0.75, "preset": "recent"}}, None, -1),
        ({"default": {"ratio": 0.75, "evict_at": -1}}, None, -1),
    ],
)
def test_point_is_automatic_where_the_operator_chose_the_ratio(config, value, point):
    options = server(**config).ask(value).options
    assert options.evict_at == point
    assert (options.keep_last == 0) == (point == "auto")


def test_max_window_does_not_bind_probes_but_replay_can_be_forbidden():
    operator = server(max_window=1, allow_replay=False)
    assert operator.ask(0.5).options.proposal == "echo"
    with pytest.raises(OptionError, match="allow_replay"):
        operator.ask({"ratio": 0.5, "preset": "documents"})


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"segment": 100}, r"multiple of the block size \(16\)"),
        ({"segment": 4096}, "at most 2048, the tokens in one step"),
        ({"proposal": "echo", "max_entries": 512}, "cannot be combined with max_entries"),
        ({"preset": "documents", "max_entries": 512}, "cannot be combined with max_entries"),
        ({"segment": 64, "max_entries": 512}, "cannot be combined with max_entries"),
        ({"max_weight": 2, "sampler": "top_k"}, "needs the priority sampler"),
        ({"max_weight": 0.5}, "at least 1"),
        ({"preset": "recent", "evict_at": "auto"}, "Set segment"),
        ({"preset": "recent", "window_mix": 0.5}, "needs echo or replay"),
    ],
)
def test_new_options_that_do_not_add_up_are_refused(named, message):
    with pytest.raises(OptionError, match=message):
        NO_OPTIONS.on(Capabilities(longest_segment=2048)).ask({"ratio": 0.5, **named})


def test_inherited_max_weight_gives_way_to_another_sampler():
    ask = server(default={"ratio": 0.5, "max_weight": 5}).ask({"sampler": "top_k"})
    assert (ask.options.max_weight, ask.set_aside) == (None, None)


@pytest.mark.parametrize(
    ("value", "keeps"),
    [({}, True), ({"preset": "recent"}, False), ({"proposal": "min_var_harmonic"}, False)],
)
def test_only_balanced_keeps_the_prompt_under_a_cap(value, keeps):
    assert NO_OPTIONS.ask({"max_entries": 64, **value}).options.keep_prompt == keeps


def test_inherited_option_that_cannot_apply_is_set_aside():
    operator = server(default={"max_entries": 512, "seed": 7})
    ask = operator.ask({"ratio": 0.5, "preset": "paper"})
    assert (ask.options.max_entries, ask.options.seed) == (None, 7)
    assert "default max_entries was left out" in ask.set_aside
    with pytest.raises(OptionError, match="finite window"):
        operator.ask({"preset": "paper"})


@pytest.mark.parametrize("unset", ["unset", " Unset "])
def test_request_can_clear_an_inherited_option(unset):
    operator = server(
        default={"ratio": 0.5, "max_entries": 512, "evict_to": 100},
        presets={"document": {"evict_after_message": 0}},
    )
    cleared = {"max_entries": unset, "evict_after_message": unset, "preset": "document"}
    assert operator.ask(cleared).options == server(default=0.5).ask(None).options


def test_text_that_is_not_a_number_names_a_preset():
    operator = server(presets={"tight": 0.8})
    assert operator.ask(" Tight ") == operator.ask(None, "tight")
    with pytest.raises(OptionError, match="Did you mean tight"):
        operator.ask("tigth")


def test_window_that_was_meant_for_probes_is_not_inherited_without_them():
    operator = server(default={"ratio": 0.75, "preset": "documents", "window": 128}, max_window=64)
    assert operator.ask(None, exact_prompt=True).options.window == 64
