"""What `balanced` resolves to, where the eviction point falls, and what is inherited."""

import pytest

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS

NO_OPTIONS = ServerOptions()
NO_ECHO = Capabilities(no_echo="it is odd")
NO_PROBES = Capabilities(no_echo="it is odd", no_replay="it is recurrent")
NEW_OPTIONS = {"segment": 512, "max_weight": 5, "window_mix": 0.4, "evict_at": "auto"}


def server(**config):
    return ServerOptions.parse(config)


def method(ask):
    return ask.options.model_dump(exclude={"preset", "keep_prompt", "evict_at"})


def test_balanced_is_echo_in_segments_and_documents_is_replay():
    balanced, documents = (
        NO_OPTIONS.ask({"ratio": 0.5, "preset": name}).options for name in ("balanced", "documents")
    )
    assert (balanced.proposal, balanced.segment, balanced.scope) == ("echo", 1024, "global")
    assert (documents.proposal, documents.segment) == ("replay", 1024)


@pytest.mark.parametrize("named", [{"proposal": "h2o"}, {"max_entries": 512}])
def test_balanced_starts_from_recent_for_options_written_for_it(named):
    expected = method(NO_OPTIONS.ask({"ratio": 0.5, "preset": "recent", **named}))
    assert method(NO_OPTIONS.ask({"ratio": 0.5, **named})) == expected
    assert (
        method(server(default=named | {"ratio": 0.5, "min_prompt_tokens": 0}).ask(None)) == expected
    )
    for preset in ("balanced", "documents"):
        modern = server(default={"ratio": 0.1, "preset": preset, **NEW_OPTIONS})
        assert method(modern.ask({"ratio": 0.5, **named})) == expected


def test_a_window_leaves_echo_in_place():
    ask = NO_OPTIONS.ask({"ratio": 0.5, "window": 64})
    assert ask == NO_OPTIONS.ask(0.5)


def test_a_cap_says_that_it_rules_out_echo():
    ((code, text),) = NO_OPTIONS.ask({"max_entries": 512}).notes
    assert code == "method_changed"
    assert "cannot be combined with max_entries" in text and "min_var_harmonic instead" in text


@pytest.mark.parametrize("default", [0.5, {"ratio": 0.5, "preset": "documents", "segment": 512}])
def test_prompt_logprobs_get_one_segment_unless_a_point_is_named(default):
    operator = server(default=default)
    assert operator.ask({"evict_at": 100}, exact_prompt=True).options.segment
    options = operator.ask(None, exact_prompt=True).options
    assert (options.probes, options.segment, options.evict_at) == (True, 0, "question")


@pytest.mark.parametrize("value", [None, 0.5, "balanced"])
def test_where_echo_cannot_run_balanced_replays_and_says_so(value):
    ask = server(default=0.5).on(NO_ECHO).ask(value)
    assert method(ask) == method(server(default={"ratio": 0.5, "preset": "documents"}).ask(0.5)) | {
        "min_evictable_tokens": 0 if value == 0.5 else 256
    }
    ((code, text),) = ask.notes
    assert code == "method_changed" and "it is odd" in text and "replay instead" in text


@pytest.mark.parametrize("default", [0.5, {"ratio": 0.5, "evict_at": "auto"}])
def test_without_probes_only_a_request_that_named_the_ratio_risks_its_facts(default):
    operator = server(default=default, presets={"tight": 0.8}).on(NO_PROBES)
    for value in (None, "tight", {"seed": 1}):
        assert "it is recurrent" in operator.ask(value).skipped.text
    own = operator.ask(0.5)
    assert method(own) == method(NO_OPTIONS.ask({"ratio": 0.5, "preset": "recent"}))
    assert (own.options.evict_at, own.notes[0].code) == ("question", "method_changed")


def test_a_method_that_was_named_and_cannot_run_is_refused():
    with pytest.raises(OptionError, match="echo cannot run on this server: it is odd"):
        server(default=0.5).on(NO_ECHO).ask({"proposal": "echo"})
    with pytest.raises(OptionError, match=r"default\.proposal echo cannot run"):
        server(default={"ratio": 0.5, "proposal": "echo"}).on(NO_ECHO)


@pytest.mark.parametrize("name", ["recent", "paper", "topk_snapkv", "topk_streaming_llm"])
def test_presets_without_probes_inherit_nothing_that_was_meant_for_them(name):
    value = {"ratio": 0.5, "preset": name}
    assert server(default={"ratio": 0.5, **NEW_OPTIONS}).ask(value) == NO_OPTIONS.ask(value)


@pytest.mark.parametrize("name", PRESETS)
def test_operators_preset_wins_over_a_built_in_one(name):
    operator = server(presets={name: {"preset": "topk_h2o", "budget": 7, "seed": 5}})
    assert operator.ask(name).options.proposal == "h2o_mean"
    assert (operator.ask(0.5).options.seed == 5) == (name == "balanced")


@pytest.mark.parametrize(
    ("config", "value", "point"),
    [
        ({"default": 0.75}, None, "auto"),
        ({"default": 0.75}, {"seed": 1}, "auto"),
        ({"presets": {"tight": 0.8}}, "tight", "auto"),
        ({"default": {"ratio": 0.75, "min_prompt_tokens": 1280}}, None, "auto"),
        ({"default": {"ratio": 0.75, "min_prompt_tokens": 1279}}, None, "question"),
        ({"default": 0.75}, 0.75, "question"),
        ({"default": {"budget": 100}}, None, "question"),
        ({"default": {"ratio": 0.75, "preset": "recent"}}, None, -1),
        ({}, {"ratio": 0.75, "preset": "documents"}, "question"),
        ({}, {"ratio": 0.75, "preset": "topk_kvzip"}, -1),
        ({"default": {"ratio": 0.75, "evict_at": -1}}, None, -1),
    ],
)
def test_point_spares_the_question_and_more_where_the_operator_chose_the_ratio(
    config, value, point
):
    options = server(**config).ask(value).options
    assert options.evict_at == point
    assert point == -1 or options.keep_last == options.window_mix == 0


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
        ({"preset": "recent", "evict_at": "auto"}, "only where segment is set"),
        ({"preset": "recent", "window_mix": 0.5}, "needs echo or replay"),
    ],
)
def test_new_options_that_do_not_add_up_are_refused(named, message):
    with pytest.raises(OptionError, match=message):
        NO_OPTIONS.on(Capabilities(longest_segment=2048)).ask({"ratio": 0.5, **named})


def test_inherited_max_weight_gives_way_to_another_sampler():
    ask = server(default={"ratio": 0.5, "max_weight": 5}).ask({"sampler": "top_k"})
    assert (ask.options.max_weight, ask.notes) == (None, ())


@pytest.mark.parametrize(
    ("value", "keeps"),
    [({}, True), ({"preset": "recent"}, False), ({"proposal": "min_var_harmonic"}, False)],
)
def test_only_balanced_keeps_the_prompt_under_a_cap(value, keeps):
    assert NO_OPTIONS.ask({"max_entries": 64, **value}).options.keep_prompt == keeps


def test_inherited_option_that_cannot_apply_is_set_aside():
    operator = server(default={"ratio": 0.5, "window": 64, "seed": 7}, max_window=32)
    ask = operator.ask({"ratio": 0.5, "proposal": "h2o"})
    assert (ask.options.window, ask.options.seed) == (32, 7)
    assert "default window was left out" in ask.notes[-1].text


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
    assert operator.ask({"max_entries": 512}).options.window == 64
