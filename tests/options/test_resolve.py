import pytest

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.presets import PRESETS
from tests.support.options import recent

NO_OPTIONS = ServerOptions.parse(None)
OPERATOR = ServerOptions.parse(
    {
        "default": {"ratio": 0.5, "scope": "head", "seed": 7},
        "presets": {"Long-Docs": {"preset": "topk_snapkv", "budget": 99}, "off": False},
        "max_ratio": 0.9,
        "max_window": 128,
    }
)


def test_nothing_is_asked_without_the_field_or_a_default():
    assert NO_OPTIONS.ask(None) is None


def test_the_default_leaves_short_prompts_alone_but_a_request_need_not():
    silent, explicit = OPERATOR.ask(None), OPERATOR.ask(0.5)
    assert (silent.by_default, silent.options.min_evictable_tokens) == (True, 256)
    assert (explicit.by_default, explicit.options.min_evictable_tokens) == (False, 0)


def test_the_operator_may_set_the_defaults_own_threshold():
    server = ServerOptions.parse({"default": {"ratio": 0.5, "min_prompt_tokens": 0}})
    assert server.ask(None).options.min_evictable_tokens == 0


def test_options_merge_from_balanced_to_the_default_to_the_preset_to_the_request():
    options = OPERATOR.ask({"preset": "paper", "window": 32}).options
    assert options.uniform_mix == 0
    assert (options.ratio, options.seed) == (0.5, 7)
    assert (options.scope, options.sampler) == ("global", "multinomial")
    assert options.window == 32


def test_ratio_and_budget_replace_each_other():
    by_budget = OPERATOR.ask({"budget": 10}).options
    by_ratio = OPERATOR.ask({"preset": "long_docs", "ratio": 0.25}).options
    assert (by_budget.ratio, by_budget.budget) == (None, 10)
    assert (by_ratio.ratio, by_ratio.budget) == (0.25, None)


@pytest.mark.parametrize(("value", "preset"), [(False, None), (0, "long_docs"), (None, "off")])
def test_compression_can_be_turned_off(value, preset):
    assert OPERATOR.ask(value, preset) is None


def test_a_later_max_entries_turns_compression_back_on():
    server = ServerOptions.parse(
        {"default": {"ratio": 0, "seed": 3}, "presets": {"capped": {"max_entries": 512}}}
    )
    options = server.ask(None, "capped").options
    assert (options.ratio, options.max_entries, options.evict_to) == (None, 512, 384)


def test_a_preset_in_the_models_name_is_the_requests_own_wish():
    ask = OPERATOR.ask(None, "LONG-DOCS")
    assert (ask.options.proposal, ask.options.budget, ask.by_default) == ("snapkv", 99, False)


def test_snapkv_protects_whatever_window_it_is_given():
    ask = NO_OPTIONS.ask({"ratio": 0.5, "preset": "topk_snapkv", "window": 24})
    assert ask.options.keep_last == 24


def test_only_protection_that_nobody_named_may_shrink():
    assert NO_OPTIONS.ask({"ratio": 0.5, "keep_last": 8}).shrinkable == ("keep_first",)


@pytest.mark.parametrize(
    ("default", "value", "amount"),
    [
        (0.75, "capped", (None, 4096)),
        (0.75, {"max_entries": 512}, (None, 512)),
        ({"max_entries": 512, "evict_to": 100}, 0.5, (0.5, None)),
        (0.75, {"preset": "capped", "ratio": 0.5}, (0.5, 4096)),
        ({"ratio": 0.75, "max_entries": 512}, {"seed": 1}, (0.75, 512)),
    ],
)
def test_a_request_that_names_an_amount_inherits_none(default, value, amount):
    server = ServerOptions.parse({"default": default, "presets": {"capped": {"max_entries": 4096}}})
    options = server.ask(value).options
    assert (options.ratio, options.max_entries) == amount


def test_a_low_max_window_shortens_the_window_that_nobody_chose():
    assert ServerOptions.parse({"max_window": 16}).ask(recent(0.5)).options.window == 16


def test_a_default_steps_aside_where_a_request_is_refused():
    assert OPERATOR.ask(None).declined("why").skipped.text == "why"
    with pytest.raises(OptionError, match="why"):
        OPERATOR.ask(0.5).declined("why")


@pytest.mark.parametrize("name", PRESETS)
def test_every_built_in_preset_resolves(name):
    assert NO_OPTIONS.ask({"ratio": 0.5, "preset": name}).options.preset == name


@pytest.mark.parametrize(
    ("server", "value", "preset", "message"),
    [
        (NO_OPTIONS, {}, None, "needs one of ratio, budget and max_entries"),
        (NO_OPTIONS, {"ratio": 0.5, "preset": "papers"}, None, "Did you mean paper"),
        (NO_OPTIONS, {"ratio": 0.5, "evict_to": 64}, None, "evict_to needs max_entries"),
        (NO_OPTIONS, {"max_entries": 64, "evict_to": 60}, None, "16 below max_entries"),
        (NO_OPTIONS, {"max_entries": 64, "preset": "paper"}, None, "finite window"),
        (OPERATOR, 0.95, None, r"at most 0.9 on this server \(max_ratio\); got 0.95"),
        (
            OPERATOR,
            {"preset": "recent", "window": 129},
            None,
            r"at most 128 on this server \(max_window\)",
        ),
        (OPERATOR, {"preset": "paper"}, None, "max_window"),
        (OPERATOR, {"preset": "paper"}, "long_docs", "Give only one"),
    ],
)
def test_options_that_do_not_add_up_are_refused(server, value, preset, message):
    with pytest.raises(OptionError, match=message):
        server.ask(value, preset)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ([], "probkv must be an object"),
        ({"defualt": 0.5}, "Did you mean default"),
        ({"default": 75}, r"probkv\.default\.ratio .* send 0\.75"),
        ({"default": {"max_entries": 4096, "window": 512}}, r"window may be at most 256"),
        ({"default": {"scope": "head"}}, r"probkv\.default needs one of"),
        ({"default": {"preset": "missing"}}, r"probkv\.default\.preset must be one of"),
        ({"default": 0.8, "max_ratio": 0.5}, r"probkv\.default\.ratio may be at most 0\.5"),
        ({"max_ratio": 2}, "max_ratio must be from 0 to 1; got 2"),
        ({"max_window": 0}, "max_window must be"),
        ({"allow_oversized": "perhaps"}, "allow_oversized must be true or false"),
        ({"presets": {"a": {"pooling": 2}}}, r"presets\.a\.pooling"),
        ({"presets": {"a": {"preset": "a"}}}, r"presets\.a\.preset must be one of"),
        ({"presets": {"a": {"ratio": 0, "max_entries": 64}}}, r"presets\.a\.ratio of 0"),
        ({"engine": {}}, "has no option 'engine'"),
        ({"presets": {"a:b": 0.5}}, "colon"),
        ({"presets": {"": 0.5}}, "needs a name"),
    ],
)
def test_the_operators_mistakes_are_named(config, message):
    with pytest.raises(OptionError, match=message):
        ServerOptions.parse(config)


@pytest.mark.parametrize(
    ("value", "temperature"),
    [
        ({"max_entries": 512}, 2),
        ({"max_entries": 512, "weight_temperature": 1}, 1),
        ({"max_entries": 512, "preset": "paper", "window": 64}, 1),
        ({"ratio": 0.5}, 1),
    ],
)
def test_balanced_tempers_its_weights_only_when_it_rolls(value, temperature):
    assert ServerOptions().ask(value).options.weight_temperature == temperature
