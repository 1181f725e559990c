"""Lays a request's options over the server's default. What either of them sets is *named*.

- The amount goes as a whole: a request that names one, or a preset with one, inherits none.
- The range goes option by option.
- So does the method, but a preset replaces all that it sets, and a request that rules out probes
  inherits nothing that was meant for them.
"""

from collections.abc import Collection

from probkv_vllm.options.errors import OptionError, nearest, shown
from probkv_vllm.options.parse import ALTERNATIVES, UNSET, Overrides
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.schema import AUTO, Amount, EvictionSpec, Options
from probkv_vllm.options.settings import Settings

AMOUNTS = {"ratio", "budget", "max_entries"}
# A report's options inherit nothing. Those that are null, or newer than the report, do nothing.
_IN_EVERY_REPORT = {"preset", "proposal", "sampler", "scope", "pooling_mix", "keep_system", "seed"}
_NEUTRAL = Options().model_dump(exclude={*AMOUNTS, "evict_to", "segment", *ALTERNATIVES[1]})


def merge(default: Overrides, asked: Overrides, probes: bool = True) -> Overrides:
    if AMOUNTS & given(asked).keys():
        default = without(default, Amount.model_fields)
    if not (probes and has_probes(given(asked))) or "max_entries" in given(asked):
        default = _without_probes(given(default))
    return given(_laid_over(default, asked))


def spelt_out(server: Settings, overrides: Overrides, where: str) -> Overrides:
    """With the options of an operator's preset, so that `preset` names a built-in one, if any, and
    with the savings of that one."""
    require_preset(overrides, list({**server.presets, **PRESETS}), where)
    if given(overrides).keys() >= _IN_EVERY_REPORT and overrides["preset"] in PRESETS:
        return _NEUTRAL | overrides
    if (preset := server.presets.get(overrides.get("preset", ""))) is not None:
        overrides = _laid_over(preset, without(overrides, {"preset"}))
    savings = PRESETS[overrides.get("preset", "balanced")].savings
    return without(savings, AMOUNTS if AMOUNTS & given(overrides).keys() else ()) | overrides


def require_preset(overrides: Overrides, known: Collection[str], where: str) -> None:
    if (name := overrides.get("preset", "balanced")) not in known:
        raise OptionError(
            f"{where}.preset must be one of {', '.join(known)}; "
            f"got {shown(name)}.{nearest(name, known)}"
        )


def has_probes(named: Overrides) -> bool:
    proposal = (PRESETS[named.get("preset", "balanced")].values | named)["proposal"]
    return EvictionSpec(proposal=proposal).probes


def names_method(named: Overrides) -> bool:
    """Whether one proposal alone will do."""
    return "proposal" in named or not PRESETS[named.get("preset", "balanced")].fallbacks


def _without_probes(default: Overrides) -> Overrides:
    dropped = set() if "max_entries" in default else {"segment", "max_weight", "window_mix"}
    if has_probes(default) and names_method(default):
        dropped |= {"preset", "proposal", "window"}
    return {name: value for name, value in without(default, dropped).items() if value != AUTO}


def given(overrides: Overrides) -> Overrides:
    return {name: value for name, value in overrides.items() if value != UNSET}


def without(overrides: Overrides, names: Collection[str]) -> Overrides:
    return {name: value for name, value in overrides.items() if name not in names}


def _laid_over(under: Overrides, over: Overrides) -> Overrides:
    replaced = {name for pair in ALTERNATIVES if given(over).keys() & pair for name in pair}
    if preset := PRESETS.get(over.get("preset", "")):
        replaced |= preset.values.keys()
    if "max_entries" in over:
        replaced |= {"evict_to", "ratio"} if under.get("ratio") == 0 else {"evict_to"}
    return without(under, replaced) | over
