"""The built-in presets. The `topk_` ones are those methods as NVIDIA's kvpress defines them."""

from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import Options

# A value of `keep_last` that follows `window`, even when a request overrides that.
THE_WINDOW = "the window"

# Under `max_entries`, weights multiply and grow a heavy tail. This trades a little bias for it.
ROLLING_TEMPERATURE = 2.0

# What the presets that read the last queries leave out.
UNSEGMENTED: Overrides = {"segment": 0, "max_weight": None, "window_mix": 0.0, "keep_prompt": False}

_COLUMNS = (
    "proposal", "sampler", "scope", "window", "pooling", "pooling_mix", "keep_first", "keep_last"
)  # fmt: skip


def _unsegmented(*row: object) -> Overrides:
    return dict(zip(_COLUMNS, row, strict=True)) | UNSEGMENTED


def _probing(proposal: str, sampler: str, keep_last: int, **rest: object) -> Overrides:
    row = _unsegmented(proposal, sampler, "global", 64, 1, 0.5, 4, keep_last) | rest
    del row["segment"]  # That is the server's to choose.
    return row


PRESETS: dict[str, Overrides] = {
    "balanced": _probing("echo", "priority", 16, max_weight=4.0, window_mix=0.1),
    "documents": _probing("replay", "priority", 0, max_weight=8.0),
    "recent": _unsegmented(*(Options.model_fields[name].default for name in _COLUMNS)),
    "paper": _unsegmented("min_var_harmonic", "multinomial", "global", "all", 1, 0.5, 0, 0),
    "topk_snapkv": _unsegmented("snapkv", "top_k", "head", 64, 5, 1.0, 0, THE_WINDOW),
    "topk_tova": _unsegmented("tova", "top_k", "head", 1, 1, 0.5, 0, 1),
    "topk_h2o": _unsegmented("h2o_mean", "top_k", "head", "all", 1, 0.5, 0, 0),
    "topk_knorm": _unsegmented("knorm", "top_k", "head", 64, 1, 0.5, 0, 0),
    "topk_streaming_llm": _unsegmented("streaming_llm", "top_k", "head", 64, 1, 0.5, 4, 0),
    "topk_keydiff": _unsegmented("keydiff", "top_k", "head", 64, 1, 0.5, 0, 0),
    "topk_kvzip": _probing("kvzip", "top_k", 0),
}

# An operator may have used any other name first, so that preset wins over the built-in one.
RESERVED = (
    "balanced", "paper", "topk_snapkv", "topk_tova", "topk_h2o", "topk_knorm", "topk_streaming_llm"
)  # fmt: skip
