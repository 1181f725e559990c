"""The preset that has an amount and a format of its own, and what a request inherits of them."""

import pytest

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan

OWN = PRESETS["compact"].values["ratio"]


@pytest.mark.parametrize(
    ("default", "asked", "ratio", "bits"),
    [
        (None, True, OWN, 4),
        (None, "True", OWN, 4),
        (False, True, OWN, 4),
        (True, None, OWN, 4),
        (0.75, True, 0.75, None),
        (0.75, "compact", OWN, 4),
        ({"max_entries": 512}, "compact", OWN, 4),
        (None, {"preset": "compact", "ratio": 0.7}, 0.7, 4),
        (None, {"preset": "compact", "budget": 99}, None, 4),
        (None, {"preset": "compact", "max_entries": 512}, None, 4),
        (None, {"preset": "compact", "bits": "unset"}, OWN, None),
        (True, 0.7, 0.7, 4),
        (True, {"max_entries": 512}, None, 4),
        (True, {"bits": "unset"}, OWN, None),
        (True, "documents", OWN, None),
        (True, {"preset": "paper", "ratio": 0.7}, 0.7, None),
        (0.75, {"bits": "4"}, 0.75, 4),
    ],
    ids=str,
)
def test_the_amount_and_the_format(default, asked, ratio, bits):
    options = ServerOptions.parse({"default": default}).ask(asked).options
    assert (options.ratio, options.bits) == (ratio, bits)


def test_a_request_that_cannot_be_quantised_loses_only_the_defaults_bits():
    server = ServerOptions.parse({"default": {"preset": "compact", "evict_from": 512}})
    ask = server.ask({"sampler": "multinomial"})
    assert (ask.options.bits, ask.options.evict_from) == (None, 512)
    assert "default bits was left out" in ask.notes[0].text


def test_a_ratio_of_zero_is_still_no_compression():
    assert ServerOptions.parse({"default": True}).ask({"preset": "compact", "ratio": 0}) is None


def test_true_beside_a_models_preset_is_that_preset():
    server = ServerOptions.parse({"presets": {"tight": 0.8, "small": "compact"}})
    assert server.ask(True, "tight") == server.ask(None, "tight")
    assert server.ask(True, "small").options.bits == 4


def test_without_echo_it_replays_with_the_same_savings():
    ask = ServerOptions().on(Capabilities(no_echo="it is odd")).ask(True)
    assert (ask.options.proposal, ask.options.ratio, ask.options.bits) == ("replay", OWN, 4)


def test_a_server_that_cannot_quantise_refuses_or_does_not_start():
    engine, refusal = Capabilities(no_bits="it is odd"), "bits cannot be used on this server: it is"
    with pytest.raises(OptionError, match=refusal):
        ServerOptions().on(engine).ask(True)
    with pytest.raises(OptionError, match=refusal):
        ServerOptions.parse({"default": True}).on(engine)


def test_only_the_presets_that_say_so_quantise():
    assert [name for name, preset in PRESETS.items() if preset.values["bits"]] == ["compact"]


@pytest.mark.parametrize(
    ("ratio", "layers", "kv_heads", "size", "most"),
    [
        (None, 32, 5, 64, 0.21),
        (None, 36, 4, 128, 0.2),
        (0.51, 32, 5, 64, 0.2),
        (0.51, 36, 4, 128, 0.17),
    ],
)
def test_its_share_of_a_16_bit_cache(ratio, layers, kv_heads, size, most):
    """In a GPU's segments, and with the block that stays whole before the arenas."""
    asked = {"preset": "compact", "ratio": ratio, "segment": 2048, "evict_at": 4096}
    ask = ServerOptions().ask(asked)
    planned = plan(ask, 4200, 1, Geometry(layers, kv_heads, size, 16, 2, kv_heads))
    assert planned.start == 16
    assert (1 + planned.blocks_after(planned.at_point)) / 256 <= most
