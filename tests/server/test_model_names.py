from types import SimpleNamespace

import pytest

from probkv_vllm.options import ServerOptions
from probkv_vllm.server.serving import split_model

SERVER = ServerOptions.parse({"presets": {"tight": 0.8}})
MODELS = SimpleNamespace(
    is_base_model=lambda name: name == "qwen:4b", lora_requests={"sql": None, "sql:tight": None}
)


@pytest.mark.parametrize(
    ("given", "model", "preset"),
    [
        (None, None, None),
        ("qwen:4b", "qwen:4b", None),
        ("qwen:4b:tight", "qwen:4b", "tight"),
        ("qwen:4b:misspelt", "qwen:4b", "misspelt"),
        ("sql:paper", "sql", "paper"),
        ("sql:tight", "sql:tight", None),
        ("sql:tight:tight", "sql:tight", "tight"),
        ("not-loaded-yet:tight", "not-loaded-yet", "tight"),
        ("not-loaded-yet:v2", "not-loaded-yet:v2", None),
    ],
)
def test_a_served_name_wins_over_a_preset(given, model, preset):
    assert split_model(given, SERVER, MODELS) == (model, preset)
