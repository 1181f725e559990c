import json
from importlib.metadata import version

import pytest

from tests.deploy.project import dockerfile, run


def compose(**variables):
    """The service, once Compose has checked the file against its schema and filled it in."""
    env = dict.fromkeys(["BIND", "CONFIG", "GPUS", "PORT"]) | {"VLLM_API_KEY": "key"} | variables
    text = run("docker-compose", "-f", "deploy/compose.yaml", "config", "--format=json", env=env)
    return json.loads(text)["services"]["probkv"]


def test_hadolint_has_no_remarks():
    run("hadolint", "--failure-threshold=style", "Dockerfile")


def test_the_image_has_the_vllm_that_the_tests_run_on():
    assert dockerfile("FROM") == [f"vllm/vllm-openai:v{version('vllm')}"]


@pytest.mark.parametrize(
    ("arguments", "model"),
    [
        ([], "Qwen/Qwen3-4B"),
        (["org/name", "--additional-config", '{"probkv": {"default": 0.5}}'], "org/name"),
        (["org/name", "--config", "configs/cpu-demo.yaml"], "org/name"),
    ],
)
def test_the_container_takes_the_arguments_of_vllm_serve(arguments, model, container):
    parsed = container(*arguments)
    assert (parsed.model, parsed.attention_backend) == (model, "probkv")


@pytest.mark.parametrize("variables", [{}, {"CONFIG": "qwen3-32b-tp2", "GPUS": "2"}])
def test_compose_reserves_the_gpus_that_its_config_needs(variables, container):
    service = compose(**variables)
    (device,) = service["deploy"]["resources"]["reservations"]["devices"]
    assert device["capabilities"] == ["gpu"]
    assert device["count"] == container(*service["command"]).tensor_parallel_size


def test_compose_publishes_the_server_on_loopback(container):
    service = compose()
    (port,) = service["ports"]
    assert (port["host_ip"], port["target"]) == ("127.0.0.1", container(*service["command"]).port)


def test_compose_gives_the_server_the_api_key():
    assert compose(VLLM_API_KEY="secret")["environment"]["VLLM_API_KEY"] == "secret"


@pytest.mark.parametrize("key", [None, ""])
def test_compose_does_not_start_without_an_api_key(key):
    with pytest.raises(AssertionError, match="VLLM_API_KEY is missing a value"):
        compose(VLLM_API_KEY=key)
