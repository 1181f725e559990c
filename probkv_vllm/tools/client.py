"""The requests that the evaluation makes of a server. Prompts travel as token ids."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

import requests

from probkv_vllm.options import FIELD
from probkv_vllm.tools.errors import CommandError

Json = dict[str, Any]
Compression = Json | bool
"""A `kv_compression` value. False, unlike null, also overrides the server's default."""

# The model's generation config may set either.
GREEDY = {"temperature": 0, "repetition_penalty": 1}

_CONNECT_SECONDS = 30
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class Refusal(CommandError):
    """The server understood the request, and answered with a 4xx."""


@dataclass(frozen=True)
class Generation:
    text: str
    tokens: list[int]
    report: Json | None


class Client:
    def __init__(self, url: str, model: str | None = None, api_key: str | None = None) -> None:
        url = url if "://" in url else f"http://{url}"
        self.url = url.rstrip("/").removesuffix("/v1")
        api_key = api_key or os.environ.get("VLLM_API_KEY")
        self.headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        served = {card["id"]: card for card in self._request("GET", "/v1/models").get("data", [])}
        self.model = model or next(iter(served), "")
        if self.model not in served:
            raise CommandError(f"{self.url} serves {list(served)}, not {self.model!r}.")

    @cached_property
    def max_model_len(self) -> int:
        return self.post("/tokenize", {"prompt": "a"})["max_model_len"]

    @cached_property
    def has_chat_template(self) -> bool:
        return self.accepts("/tokenize", {"messages": [{"role": "user", "content": "a"}]})

    def encode(self, text: str, special_tokens: bool = False) -> list[int]:
        body = {"prompt": text, "add_special_tokens": special_tokens}
        return self.post("/tokenize", body)["tokens"]

    def encode_chat(self, messages: Sequence[Json], tools: list[Json] | None = None) -> list[int]:
        """Up to the start of the answer. A base model gets the messages' bare text."""
        if not self.has_chat_template:
            text = "\n\n".join(message.get("content") or "" for message in messages)
            return self.encode(text, special_tokens=True)
        # A reasoning model would spend a short answer's tokens on its first thoughts.
        body = {"messages": messages, "chat_template_kwargs": {"enable_thinking": False}}
        return self.post("/tokenize", body | ({"tools": tools} if tools else {}))["tokens"]

    def decode(self, tokens: Sequence[int]) -> str:
        return self.post("/detokenize", {"tokens": tokens})["prompt"]

    def generate(
        self, prompt: list[int], compression: Compression, max_tokens: int, stop: Sequence[str] = ()
    ) -> Generation:
        choice = self.complete(
            prompt, compression, max_tokens=max_tokens, stop=stop, return_token_ids=True
        )
        return Generation(choice["text"], choice["token_ids"], choice.get(FIELD))

    def complete(self, prompt: list[int], compression: Compression, **fields: Any) -> Json:
        body = {"prompt": prompt, FIELD: compression, **GREEDY, **fields}
        return self.post("/v1/completions", body)["choices"][0]

    def accepts(self, route: str, body: Json) -> bool:
        try:
            self.post(route, body)
        except Refusal:
            return False
        return True

    def post(self, route: str, body: Json) -> Json:
        return self._request("POST", route, {"model": self.model, **body})

    def _request(self, verb: str, route: str, body: Json | None = None) -> Json:
        try:
            with requests.Session() as session:
                # A proxy from the environment could not reach this machine's loopback.
                session.trust_env = urlsplit(self.url).hostname not in _LOOPBACK
                response = session.request(
                    verb,
                    self.url + route,
                    json=body,
                    headers=self.headers,
                    timeout=(_CONNECT_SECONDS, None),
                )
        except (requests.RequestException, ValueError) as error:
            raise CommandError(f"no answer from {self.url} ({type(error).__name__}).") from None
        if response.status_code == 401:
            raise CommandError(f"{self.url} needs its API key, in --api-key or VLLM_API_KEY.")
        if not response.ok:
            kind = Refusal if response.status_code < 500 else CommandError
            raise kind(f"{route} answered {response.status_code}: {_message(response)}")
        try:
            return response.json()
        except ValueError:
            raise CommandError(f"{self.url}{route} did not answer as vLLM does.") from None


def _message(response: requests.Response) -> str:
    try:
        message = response.json()["error"]["message"]
    except (ValueError, LookupError, TypeError):
        message = response.text[:200]
    return " ".join(message.split())


def require_report(report: Json | None) -> Json:
    """vLLM without the plugin ignores the field, and would seem to lose nothing at any ratio."""
    if report is None:
        raise CommandError(
            f"the server ignored {FIELD}. Install probkv-vllm there, and start it with "
            "--attention-backend probkv."
        )
    return report
