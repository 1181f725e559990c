"""The built-in presets. The `topk_` ones are those methods as NVIDIA's kvpress defines them."""

from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import Options

# A value of `keep_last` that follows `window`, even when a request overrides that.
THE_WINDOW = "the window"

# Under `max_entries`, weights multiply and grow a heavy tail. This trades a little bias for it.
BALANCED_ROLLING_TEMPERATURE = 2.0

_COLUMNS = (
    "proposal", "sampler", "scope", "window", "pooling", "pooling_mix", "keep_first", "keep_last"
)  # fmt: skip
_ROWS = {
    "balanced": tuple(Options.model_fields[name].default for name in _COLUMNS),
    "paper": ("min_var_harmonic", "multinomial", "global", "all", 1, 0.5, 0, 0),
    "topk_snapkv": ("snapkv", "top_k", "head", 64, 5, 1.0, 0, THE_WINDOW),
    "topk_tova": ("tova", "top_k", "head", 1, 1, 0.5, 0, 1),
    "topk_h2o": ("h2o_mean", "top_k", "head", "all", 1, 0.5, 0, 0),
    "topk_knorm": ("knorm", "top_k", "head", 64, 1, 0.5, 0, 0),
    "topk_streaming_llm": ("streaming_llm", "top_k", "head", 64, 1, 0.5, 4, 0),
    "topk_keydiff": ("keydiff", "top_k", "head", 64, 1, 0.5, 0, 0),
}

# An operator may have used any other name first, so that preset wins over the built-in one.
RESERVED = (
    "balanced", "paper", "topk_snapkv", "topk_tova", "topk_h2o", "topk_knorm", "topk_streaming_llm"
)  # fmt: skip

PRESETS: dict[str, Overrides] = {
    name: dict(zip(_COLUMNS, row, strict=True)) for name, row in _ROWS.items()
}
