"""Makes sure that no route ignores the field. Most of vLLM's request models would drop it."""

import json
from typing import Any

from fastapi import Depends, FastAPI, Request
from starlette.requests import HTTPConnection
from vllm.exceptions import VLLMValidationError

from probkv_vllm.options import FIELD
from probkv_vllm.server.conversions import MESSAGES

REPORTING = (
    "/v1/chat/completions",
    "/v1/chat/completions/batch",
    "/v1/completions",
    "/v1/responses",
)
# SageMaker's route hands its body to one of those. Clients count tokens with a request's own body.
LET_THROUGH = (*REPORTING, "/invocations", "/tokenize", "/v1/messages/count_tokens")


def guard(app: FastAPI) -> None:
    """Applies to the routes that are added afterwards."""
    app.router.dependencies.append(Depends(_honour_or_refuse))


async def _honour_or_refuse(request: HTTPConnection) -> None:
    path = request.scope["route"].path
    if path in LET_THROUGH:
        return
    body = await _body(request)
    if body.get(FIELD) is None:
        return
    if path != MESSAGES:
        raise VLLMValidationError(
            f"{FIELD} is not supported on {path}. With --attention-backend probkv, "
            f"it works on {', '.join(REPORTING)} and {MESSAGES}.",
            parameter=FIELD,
        )
    # Anthropic's request becomes a chat request, and only `vllm_xargs` survives that.
    xargs = body.get("vllm_xargs") or {}
    if isinstance(xargs, dict):
        value = body[FIELD]
        body["vllm_xargs"] = xargs | {FIELD: value if isinstance(value, str) else json.dumps(value)}


async def _body(request: HTTPConnection) -> dict[str, Any]:
    """The very dictionary that FastAPI validates next, so nothing is parsed twice."""
    if not isinstance(request, Request):
        return {}
    kind = request.headers.get("content-type", "").lower()
    if kind.startswith("multipart/form-data"):  # The audio routes.
        return dict(await request.form())
    if "json" not in kind:
        return {}
    try:
        body = await request.json()
    except (ValueError, RecursionError):
        return {}  # The route has its own answer to that.
    return body if isinstance(body, dict) else {}
