import pytest
from vllm.config import AttentionConfig
from vllm.reasoning import ReasoningParserManager

from probkv_vllm.engine.names import BACKEND
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.presets import PRESETS
from tests.deploy.project import ROOT

CONFIGS = sorted(path.name for path in (ROOT / "configs").iterdir())


@pytest.mark.parametrize("name", CONFIGS)
def test_vllm_and_probkv_accept_the_config(name, parse):
    parsed = parse("serve", "--config", f"configs/{name}")

    assert AttentionConfig(backend=parsed.attention_backend).backend.name == BACKEND
    assert parsed.reasoning_parser in ("", *ReasoningParserManager.list_registered())
    options = ServerOptions.parse(parsed.additional_config["probkv"])
    for preset in options.presets:
        assert options.ask(None, model_preset=preset) is not None


@pytest.mark.parametrize("name", CONFIGS)
def test_tight_or_else_the_default_is_compact(name, parse):
    parsed = parse("serve", "--config", f"configs/{name}")
    server = ServerOptions.parse(parsed.additional_config["probkv"])

    options = server.ask(None, model_preset="tight" if "tight" in server.presets else None).options
    assert {"ratio": options.ratio, "bits": options.bits} == PRESETS["compact"].savings


@pytest.mark.parametrize("name", CONFIGS)
def test_only_tight_and_capped_quantise_under_the_default_that_we_advise(name, parse):
    config = parse("serve", "--config", f"configs/{name}").additional_config["probkv"]
    server = ServerOptions.parse(config | {"default": "compact"})

    quantised = {each for each in server.presets if server.ask(None, each).options.bits}
    assert quantised == server.presets.keys() & {"tight", "capped"}
