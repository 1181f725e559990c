"""What a request asks for: the `kv_compression` field, presets and the operator's options."""

from probkv_vllm.options.ask import Ask
from probkv_vllm.options.errors import OptionError
from probkv_vllm.options.schema import FIELD, Options
from probkv_vllm.options.server import ServerOptions

__all__ = ["FIELD", "Ask", "OptionError", "Options", "ServerOptions"]
