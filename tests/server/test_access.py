"""The API key, in vLLM's own middleware. `tests/deploy/test_pod.py` tries a server's routes."""

import pytest
from fastapi import FastAPI, WebSocket
from fastapi.testclient import TestClient
from starlette.testclient import WebSocketDenialResponse
from vllm import EngineArgs
from vllm.entrypoints.serve.middleware.authenticate import AuthenticationMiddleware

from probkv_vllm.options import OptionError, ServerOptions

KEY = {"Authorization": "Bearer secret"}


@pytest.fixture(scope="module")
def client_of(tiny_llama):
    """For an app that has every route."""

    def client_of(root_path="", **arguments):
        app = FastAPI(root_path=root_path)
        arguments = EngineArgs(model=tiny_llama, skip_tokenizer_init=True, **arguments)
        app.state.vllm_config = arguments.create_engine_config()
        app.add_middleware(AuthenticationMiddleware, tokens=["secret"])
        app.add_api_route("/{path:path}", lambda: None, methods=["GET", "OPTIONS"])
        app.add_api_websocket_route("/socket", WebSocket.accept)
        return TestClient(app)

    return client_of


@pytest.fixture(scope="module")
def client(client_of):
    options = {"probkv": {"open_routes": ["/tokenize", "/v1/models"]}}
    return client_of("/llm", attention_backend="probkv", additional_config=options)


@pytest.mark.parametrize("root", ["", "/llm"])
@pytest.mark.parametrize(
    ("path", "status"),
    [
        *((path, 200) for path in ("/health", "/metrics/", "/tokenize")),
        *((path, 401) for path in ("/", "/new", "/healthy", "/health/new", "/tokenize/new")),
        ("/v1/models", 401),
    ],
)
def test_a_path_needs_the_key_unless_it_is_named_and_vllm_agrees(client, root, path, status):
    assert client.get(root + path).status_code == status
    assert client.get(root + path, headers=KEY).status_code == 200


def test_a_websocket_needs_the_key(client):
    with pytest.raises(WebSocketDenialResponse), client.websocket_connect("/socket"):
        pass


def test_a_browsers_preflight_needs_none(client):
    assert client.options("/invocations").status_code == 200


def test_without_the_flag_the_key_covers_what_it_does_in_vllm(client_of):
    client = client_of()
    assert [client.get(path).status_code for path in ("/invocations", "/v1/models")] == [200, 401]


@pytest.mark.parametrize("routes", ["/tokenize", ["tokenize"], ["/tokenize/"]], ids=str)
def test_a_route_that_could_never_match_stops_the_start(routes):
    with pytest.raises(OptionError, match="open_routes must be a list of paths"):
        ServerOptions.parse({"open_routes": routes})
