"""The built-in presets. The `topk_` ones are those methods as NVIDIA's kvpress defines them."""

from dataclasses import dataclass, field, replace

from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import QUESTION, Options

# A value of `keep_last` that follows `window`, even when a request overrides that.
THE_WINDOW = "the window"

_COLUMNS = (
    "proposal", "sampler", "scope", "window", "pooling", "pooling_mix", "keep_first", "keep_last"
)  # fmt: skip


@dataclass(frozen=True)
class Preset:
    values: Overrides
    evict_at: int | str = -1
    """With probes, if nobody names a point."""
    evict_generated: bool = False
    """If nobody says, and a border costs only its own segment."""
    must_free_blocks: bool = False
    """Or else nothing is evicted. The presets for studying eviction go ahead all the same."""
    fallbacks: tuple[str, ...] = ()
    """Where its proposal cannot run. The last is also the base for a proposal without probes."""
    under_cap: Overrides = field(default_factory=dict)
    window_may_shrink: bool = False

    @property
    def savings(self) -> Overrides:
        """Its own amount and format, if any. They count as named, so a fallback has them too."""
        return {name: self.values[name] for name in ("ratio", "bits") if self.values.get(name)}


def _window(*row: object, **rest: object) -> Overrides:
    off = {"max_weight": None, "window_mix": 0.0, "keep_prompt": False, "max_protected": 1.0}
    return dict(zip(_COLUMNS, row, strict=True)) | off | {"segment": 0, "bits": None} | rest


def _probing(proposal: str, sampler: str, keep_last: int, **rest: object) -> Overrides:
    values = _window(proposal, sampler, "global", 64, 1, 0.5, 4, keep_last, **rest)
    del values["segment"]  # That is the server's to choose.
    return values


_ECHO = _probing("echo", "priority", 16, max_weight=4.0, window_mix=0.1, max_protected=0.5)
_REPLAY = _probing("replay", "priority", 0, max_weight=8.0, max_protected=0.5)
_RECENT = _window(*(Options.model_fields[name].default for name in _COLUMNS), max_protected=0.5)

_BALANCED = Preset(_ECHO, QUESTION, must_free_blocks=True, fallbacks=("documents", "recent"))

PRESETS = {
    # A higher ratio loses facts from dense texts. At 0.4, an arena would spill into one more block.
    "compact": replace(_BALANCED, values=_ECHO | {"ratio": 0.41, "bits": 4}, evict_generated=True),
    "balanced": _BALANCED,
    "documents": Preset(_REPLAY, QUESTION, must_free_blocks=True),
    # Under a cap, weights multiply and grow a heavy tail. This trades a little bias for it.
    "recent": Preset(_RECENT, under_cap={"weight_temperature": 2.0}, window_may_shrink=True),
    "paper": Preset(_window("min_var_harmonic", "multinomial", "global", "all", 1, 0.5, 0, 0)),
    "topk_snapkv": Preset(_window("snapkv", "top_k", "head", 64, 5, 1.0, 0, THE_WINDOW)),
    "topk_tova": Preset(_window("tova", "top_k", "head", 1, 1, 0.5, 0, 1)),
    "topk_h2o": Preset(_window("h2o_mean", "top_k", "head", "all", 1, 0.5, 0, 0)),
    "topk_knorm": Preset(_window("knorm", "top_k", "head", 64, 1, 0.5, 0, 0)),
    "topk_streaming_llm": Preset(_window("streaming_llm", "top_k", "head", 64, 1, 0.5, 4, 0)),
    "topk_keydiff": Preset(_window("keydiff", "top_k", "head", 64, 1, 0.5, 0, 0)),
    "topk_kvzip": Preset(_probing("kvzip", "top_k", 0)),
}
