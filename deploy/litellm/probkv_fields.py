"""On /v1/responses, LiteLLM silently drops the fields that it does not know, unless nested."""

from typing import Any

from litellm.integrations.custom_logger import CustomLogger

FIELDS = ("kv_compression", "cache_salt")


class Forwarder(CustomLogger):
    async def async_pre_call_hook(self, data: dict[str, Any], call_type: str, **_: Any) -> None:
        if call_type == "aresponses":
            for name in data.keys() & FIELDS:
                data["extra_body"] = (data.get("extra_body") or {}) | {name: data.pop(name)}


forwarder = Forwarder()
