"""KV events: tells a router which prefixes a request would hit. See docs/routers.md."""

from probkv_vllm.engine.scheduler.events.announcer import Announcer

__all__ = ["Announcer"]
