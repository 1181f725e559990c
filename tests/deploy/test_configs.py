import pytest
from vllm.config import AttentionConfig
from vllm.reasoning import ReasoningParserManager

from probkv_vllm.engine.names import BACKEND
from probkv_vllm.options import ServerOptions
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
