"""Merges a request's options with the presets and the operator's default and limits."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field

from pydantic import BaseModel, ConfigDict, ValidationError

from probkv_vllm.options.ask import Ask
from probkv_vllm.options.errors import OptionError, nearest, shown
from probkv_vllm.options.parse import ALTERNATIVES, OFF, Overrides, canonical, parse
from probkv_vllm.options.presets import BALANCED_ROLLING_TEMPERATURE, PRESETS, RESERVED, THE_WINDOW
from probkv_vllm.options.schema import (
    FIELD,
    LEAST_ROLLING_GAP,
    MAX_GENERATED_WINDOW,
    Options,
    Positive,
    Share,
)

_WHERE = "--additional-config probkv"
_DEFAULT_MIN_PROMPT_TOKENS = 256
_DEFAULT_MAX_GLOBAL_ENTRIES = 1 << 22


class _Limits(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    max_ratio: Share | None = None
    max_window: Positive | None = None
    max_global_entries: Positive = _DEFAULT_MAX_GLOBAL_ENTRIES
    allow_oversized: bool = False


_ALLOWED = {
    "max_ratio": "from 0 to 1",
    "max_window": "an integer of at least 1",
    "max_global_entries": "an integer of at least 1",
    "allow_oversized": "true or false",
}


@dataclass(frozen=True)
class ServerOptions:
    """The key `probkv` of vLLM's `--additional-config`."""

    default: Overrides | None = None
    presets: Mapping[str, Overrides] = field(default_factory=dict)
    max_ratio: float | None = None
    max_window: int | None = None
    max_global_entries: int = _DEFAULT_MAX_GLOBAL_ENTRIES
    allow_oversized: bool = False

    @classmethod
    def parse(cls, config: object) -> "ServerOptions":
        """Read the operator's options, and try each preset, so that a mistake stops the start."""
        given = _section(config, _WHERE)
        known = ("default", "presets", *_ALLOWED)
        for name in given.keys() - known:
            raise OptionError(
                f"{_WHERE} has no option {shown(name)}.{nearest(name, known)} "
                f"The options are {', '.join(known)}."
            )
        try:
            limits = _Limits.model_validate(given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            raise OptionError(
                f"{_WHERE}.{name} must be {_ALLOWED[name]}; got {shown(given[name])}."
            ) from None
        presets = {}
        for name, value in _section(given.get("presets"), f"{_WHERE}.presets").items():
            where = f"{_WHERE}.presets.{name}"
            if name in RESERVED:
                raise OptionError(f"{where} would replace a built-in preset; choose another name.")
            if not name or ":" in name:
                raise OptionError(f'{where} needs a name with no colon, for "NAME:preset".')
            presets[name] = parse(value, where) or {}
            _require_preset(presets[name].get("preset", "balanced"), PRESETS, where)
        default = parse(given.get("default"), f"{_WHERE}.default")
        server = cls(None if default == OFF else default, presets, **dict(limits))
        if server.default is not None and (ask := server._resolve({}, f"{_WHERE}.default")):
            _check_default_window(ask.options)
        for name in presets:
            # A preset may leave the amount to the request.
            server._resolve({"preset": name}, f"{_WHERE}.presets.{name}", needs_amount=False)
        return server

    def has_preset(self, name: str) -> bool:
        return canonical(name) in PRESETS.keys() | self.presets.keys()

    def ask(self, value: object, model_preset: str | None = None) -> Ask | None:
        """What a request with this `kv_compression` gets; None if that is no compression.

        `model_preset` is the preset that the request chose with `"model": "NAME:preset"`.
        """
        own = parse(value)
        if model_preset is not None:
            own = {"preset": canonical(model_preset), **(own or {})}
            if own["preset"] != canonical(model_preset):
                raise OptionError(
                    f"The model's name selects the preset {shown(model_preset)}, but "
                    f"{FIELD}.preset is {shown(own['preset'])}. Give only one of them."
                )
        if own is not None:
            return self._resolve(own, FIELD)
        if self.default is None:
            return None
        least = self._expand(self.default).get("min_prompt_tokens", _DEFAULT_MIN_PROMPT_TOKENS)
        ask = self._resolve({"min_prompt_tokens": least}, FIELD)
        return ask and ask.model_copy(update={"by_default": True})

    def _resolve(self, own: Overrides, where: str, needs_amount: bool = True) -> Ask | None:
        default = self.default or {}
        for layer in (default, own):
            _require_preset(layer.get("preset", "balanced"), {**PRESETS, **self.presets}, where)
        merged = _merge(self._expand(default), self._expand(own))
        if merged.get("ratio") == 0:
            return None
        if needs_amount and not merged.keys() & {"ratio", "budget", "max_entries"}:
            raise OptionError(
                f'{where} needs one of ratio, budget and max_entries, as in {{"ratio": 0.75}}.'
            )
        built_in = merged.get("preset", "balanced")
        if self.max_window and built_in == "balanced" and not self._sets("window", own):
            merged["window"] = min(Options().scored_queries or 0, self.max_window)
        if merged.get("keep_last") == THE_WINDOW:
            merged["keep_last"] = sys.maxsize if merged["window"] == "all" else merged["window"]
        if "max_entries" in merged:
            merged.setdefault("evict_to", merged["max_entries"] * 3 // 4)
            if built_in == "balanced":
                merged.setdefault("weight_temperature", BALANCED_ROLLING_TEMPERATURE)
        options = Options.model_validate(merged)
        _check_rolling(options, where)
        self._check_limits(options, where)
        pinned = tuple(name for name in ("keep_first", "keep_last") if name in own)
        return Ask(options=options, pinned=pinned, fills_budget=built_in.startswith("topk_"))

    def _expand(self, overrides: Overrides) -> Overrides:
        """The options under their preset's. `preset` ends up naming a built-in one, if any."""
        name = overrides.get("preset", "")
        if name in self.presets:
            rest = {key: value for key, value in overrides.items() if key != "preset"}
            own = self.presets[name]
            return _merge({**PRESETS.get(own.get("preset", ""), {}), **own}, rest)
        return {**PRESETS[name], **overrides} if name else overrides

    def _sets(self, name: str, own: Overrides) -> bool:
        """Whether the operator or the request chose this option, rather than a built-in preset."""
        layers = (self.default or {}, own)
        return any(name in {**self.presets.get(x.get("preset", ""), {}), **x} for x in layers)

    def _check_limits(self, options: Options, where: str) -> None:
        if self.max_ratio is not None and (options.ratio or 0) > self.max_ratio:
            raise OptionError(
                f"{where}.ratio may be at most {self.max_ratio} on this server (max_ratio); "
                f"got {options.ratio}."
            )
        queries = options.scored_queries
        if self.max_window is not None and (queries is None or queries > self.max_window):
            raise OptionError(
                f"{where}.window may be at most {self.max_window} on this server (max_window); "
                f"got {shown(options.window)}."
            )


def _section(value: object, where: str) -> Overrides:
    if not isinstance(value, Mapping | None):
        raise OptionError(f"{where} must be an object; got {shown(value)}.")
    return {canonical(str(key)): item for key, item in (value or {}).items() if item is not None}


def _require_preset(name: str, presets: Mapping[str, Overrides], where: str) -> None:
    if name not in presets:
        raise OptionError(
            f"{where}.preset must be one of {', '.join(presets)}; "
            f"got {shown(name)}.{nearest(name, presets)}"
        )


def _merge(under: Overrides, over: Overrides) -> Overrides:
    replaced = {name for pair in ALTERNATIVES if over.keys() & pair for name in pair}
    if "max_entries" in over:
        replaced.add("evict_to")
        if under.get("ratio") == 0:
            replaced.add("ratio")
    return {name: value for name, value in under.items() if name not in replaced} | over


def _check_default_window(options: Options) -> None:
    """Such a default would step aside for every request that may generate for long."""
    gap = (options.max_entries or 0) - (options.evict_to or 0)
    if min(options.scored_queries or 0, gap) > MAX_GENERATED_WINDOW:
        raise OptionError(
            f"{_WHERE}.default.window may be at most {MAX_GENERATED_WINDOW} with max_entries; "
            f"got {options.window}."
        )


def _check_rolling(options: Options, where: str) -> None:
    if options.evict_to is None:
        return
    if options.max_entries is None:
        raise OptionError(f"{where}.evict_to needs max_entries; got only {options.evict_to}.")
    if options.evict_to > options.max_entries - LEAST_ROLLING_GAP:
        raise OptionError(
            f"{where}.evict_to must be at least {LEAST_ROLLING_GAP} below max_entries "
            f"({options.max_entries}); got {options.evict_to}."
        )
    if options.window == "all":
        raise OptionError(f'{where}.max_entries needs a finite window, such as 64; got "all".')
