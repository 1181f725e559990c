"""Writes long reports into a reply one at a time, so that the server goes on answering others.

vLLM would copy and serialise them all in one call on the event loop. So it gets a short stand-in
for each, and this middleware swaps them on the way out.
"""

import asyncio
import re
import uuid
from typing import Any

from pydantic_core import to_json
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_REPORTS = "probkv_long_reports"


def stand_in(scope: Scope, report: dict[str, Any]) -> object:
    """What to put into the reply to this request, in place of the report."""
    if "positions" not in report or _REPORTS not in scope:
        return report
    name = uuid.uuid4().hex
    scope[_REPORTS][name.encode()] = report
    return name


class SpliceReports:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reports = scope[_REPORTS] = {}
        body = bytearray()

        async def splice(message: Message) -> None:
            if not reports:
                await send(message)
            elif message["type"] == "http.response.start":
                headers = [pair for pair in message["headers"] if pair[0] != b"content-length"]
                await send({**message, "headers": headers})
            else:
                body.extend(message.get("body", b""))
                if not message.get("more_body"):
                    await _send_spliced(bytes(body), reports, send)

        await self._app(scope, receive, splice)


async def _send_spliced(body: bytes, reports: dict[bytes, Any], send: Send) -> None:
    for index, piece in enumerate(re.split(rb'(?<="kv_compression":)"(\w+)"', body)):
        if index % 2:
            await asyncio.sleep(0.001)  # Long enough for the loop to look at its sockets.
            piece = to_json(reports.get(piece, piece))
        await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})
