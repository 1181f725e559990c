"""Which requests need the API key.

vLLM asks for it under a few prefixes, and /invocations, which generates, is under none of them.
Here a route needs it unless it is named, so one that a later vLLM adds is closed too.
"""

from collections.abc import Callable

from starlette._utils import get_route_path
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import Scope

from probkv_vllm.engine.config import is_selected, server_options
from probkv_vllm.server.liveness import LIVENESS

# Probes, scrapers and browsers send no key.
OPEN = (
    *("/health", "/health_generate", LIVENESS, "/ping"),
    *("/metrics", "/load", "/version"),
    *("/docs", "/openapi.json"),
)


def is_refused(scope: Scope, has_key: Callable[[Headers], bool]) -> bool:
    """Beyond what vLLM refuses. Like vLLM, it lets a browser's preflight through."""
    if scope["type"] == "lifespan" or scope.get("method") == "OPTIONS":
        return False
    config = getattr(scope["app"].state, "vllm_config", None)
    if config is None or not is_selected(config) or has_key(Headers(scope=scope)):
        return False
    path = get_route_path(scope).removesuffix("/")
    return path not in OPEN and path not in server_options(config).open_routes


def unauthorized() -> JSONResponse:
    """As vLLM words it."""
    return JSONResponse({"error": "Unauthorized"}, status_code=401)
