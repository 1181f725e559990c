"""The built-in presets. The `topk_` ones are those methods as NVIDIA's kvpress defines them."""

from dataclasses import dataclass, field, replace

from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import QUESTION, Options

# A value of `keep_last` that follows `window`, even when a request overrides that.
THE_WINDOW = "the window"

_COLUMNS = (
    "proposal", "sampler", "scope", "window", "pooling", "pooling_mix", "keep_first", "keep_last"
)  # fmt: skip
_UNUSED: Overrides = {"max_weight": None, "window_mix": 0.0, "keep_prompt": False}


@dataclass(frozen=True)
class Preset:
    values: Overrides
    evict_at: int | str = -1
    """With probes, if nobody names a point."""
    protected_share: float = 1
    """The most of a budget that its own `keep_first` and `keep_last` take."""
    must_free_blocks: bool = False
    """Or else nothing is evicted. The presets for studying eviction go ahead all the same."""
    under_cap: Overrides = field(default_factory=dict)
    window_may_shrink: bool = False
    fallbacks: tuple[str, ...] = ()
    """Where its proposal cannot run. The last is also the base for a proposal without probes."""


def _window(*row: object) -> Preset:
    return Preset(dict(zip(_COLUMNS, row, strict=True)) | _UNUSED | {"segment": 0})


def _probing(proposal: str, sampler: str, keep_last: int, **rest: object) -> Preset:
    """The segment is the server's to choose."""
    row = proposal, sampler, "global", 64, 1, 0.5, 4, keep_last
    return Preset(dict(zip(_COLUMNS, row, strict=True)) | _UNUSED | rest)


_SERVING: Overrides = {"evict_at": QUESTION, "protected_share": 0.5, "must_free_blocks": True}

PRESETS: dict[str, Preset] = {
    "balanced": replace(
        _probing("echo", "priority", 16, max_weight=4.0, window_mix=0.1),
        fallbacks=("documents", "recent"),
        **_SERVING,
    ),
    "documents": replace(_probing("replay", "priority", 0, max_weight=8.0), **_SERVING),
    "recent": replace(
        _window(*(Options.model_fields[name].default for name in _COLUMNS)),
        protected_share=0.5,
        # Weights multiply and grow a heavy tail. This trades a little bias for it.
        under_cap={"weight_temperature": 2.0},
        window_may_shrink=True,
    ),
    "paper": _window("min_var_harmonic", "multinomial", "global", "all", 1, 0.5, 0, 0),
    "topk_snapkv": _window("snapkv", "top_k", "head", 64, 5, 1.0, 0, THE_WINDOW),
    "topk_tova": _window("tova", "top_k", "head", 1, 1, 0.5, 0, 1),
    "topk_h2o": _window("h2o_mean", "top_k", "head", "all", 1, 0.5, 0, 0),
    "topk_knorm": _window("knorm", "top_k", "head", 64, 1, 0.5, 0, 0),
    "topk_streaming_llm": _window("streaming_llm", "top_k", "head", 64, 1, 0.5, 4, 0),
    "topk_keydiff": _window("keydiff", "top_k", "head", 64, 1, 0.5, 0, 0),
    "topk_kvzip": _probing("kvzip", "top_k", 0),
}
