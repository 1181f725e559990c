"""Merges a request's options with the operator's and the presets' into one `Ask`.

Options that somebody wrote are *named*. They lie over a built-in preset, which fills in the rest.
"""

from __future__ import annotations

import sys
from collections.abc import Collection
from typing import TYPE_CHECKING

from probkv_vllm.options import checks
from probkv_vllm.options.ask import Ask
from probkv_vllm.options.errors import OptionError, nearest, shown
from probkv_vllm.options.parse import ALTERNATIVES, UNSET, Overrides
from probkv_vllm.options.presets import PRESETS, ROLLING_TEMPERATURE, THE_WINDOW, UNSEGMENTED
from probkv_vllm.options.schema import AUTO, AUTO_TAIL, LEAST_EVICTED, Options
from probkv_vllm.proposals import installed
from probkv_vllm.proposals.base import PROBES

if TYPE_CHECKING:
    from probkv_vllm.options.server import ServerOptions

AMOUNTS = {"ratio", "budget", "max_entries"}
_POINTS = {"evict_at", "evict_after_message"}
# Nobody writes all of these, but every report lists them.
_IN_A_REPORT = {
    "preset",
    "proposal",
    "sampler",
    "pooling_mix",
    "uniform_mix",
    "keep_system",
    "seed",
}


def resolve(
    server: ServerOptions,
    own: Overrides | None,
    where: str,
    needs_amount: bool = True,
    exact_prompt: bool = False,
) -> Ask | None:
    """`own` is None if the request says nothing."""
    by_default, own = own is None, own or {}
    inherited, asked = (flattened(server, each, where) for each in (server.default or {}, own))
    exact = exact_prompt and not _merge(inherited, asked).keys() & _POINTS
    if exact or _reads_the_window(asked):
        inherited = _without_segments(inherited)
    named = _merge(inherited, asked)
    if named.get("ratio") == 0:
        return None
    if needs_amount and not named.keys() & AMOUNTS:
        raise OptionError(
            f'{where} needs one of ratio, budget and max_entries, as in {{"ratio": 0.75}}.'
        )

    options = _over_preset(named, server, exact)
    if options.sampler != "priority" and "max_weight" not in (named if by_default else asked):
        options = options.model_copy(update={"max_weight": None})
    guarded = not own.keys() & {"ratio", "budget"} and "min_prompt_tokens" not in named
    if guarded and named.keys() & {"ratio", "budget"}:
        options = options.model_copy(update={"min_prompt_tokens": LEAST_EVICTED})
    without_auto = options if _point_is_automatic(options, named, own) else None
    if options.evict_at == AUTO or without_auto:
        # The tail is long, and holds the last queries.
        options = options.model_copy(update={"evict_at": AUTO, "keep_last": 0, "window_mix": 0.0})
    checks.check(options, server, where)

    pinned = [name for name in ("keep_first", "keep_last") if own.get(name, UNSET) != UNSET]
    return Ask(
        options=options,
        preset=own.get("preset") or (server.default or {}).get("preset", "balanced"),
        pinned=tuple(pinned),
        from_report=own.keys() >= _IN_A_REPORT,
        by_default=by_default,
        guarded=guarded,
        must_free_blocks=options.preset in ("balanced", "documents")
        and (options.probes or not named.keys() & {"proposal", "max_entries"}),
        without_auto=without_auto,
        default_segment=options.probes and "segment" not in named,
        whole_blocks=server.engine.whole_blocks,
        window_groups=server.engine.window_groups,
        fills_budget=options.preset.startswith("topk_"),
    )


def require_preset(overrides: Overrides, known: Collection[str], where: str) -> None:
    if (name := overrides.get("preset", "balanced")) not in known:
        raise OptionError(
            f"{where}.preset must be one of {', '.join(known)}; "
            f"got {shown(name)}.{nearest(name, known)}"
        )


def flattened(server: ServerOptions, overrides: Overrides, where: str) -> Overrides:
    """With an operator's preset spelt out, so that `preset` names a built-in one, if any."""
    require_preset(overrides, server.preset_names, where)
    if (name := overrides.get("preset", "")) not in server.presets:
        return overrides
    rest = {key: value for key, value in overrides.items() if key != "preset"}
    return _merge(server.presets[name], rest, keep_unset=True)


def _merge(under: Overrides, over: Overrides, keep_unset: bool = False) -> Overrides:
    given = {name for name, value in over.items() if value != UNSET}
    replaced = {name for pair in ALTERNATIVES if given & set(pair) for name in pair}
    replaced |= PRESETS.get(over.get("preset", ""), {}).keys()
    if "max_entries" in over:
        replaced.add("evict_to")
    if "max_entries" in given and under.get("ratio") == 0:
        replaced.add("ratio")
    merged = {name: value for name, value in under.items() if name not in replaced} | over
    return {name: value for name, value in merged.items() if keep_unset or value != UNSET}


def _has_probes(named: Overrides) -> bool:
    proposal = (PRESETS[named.get("preset", "balanced")] | named)["proposal"]
    return bool(installed()[proposal].reads & PROBES)


def _reads_the_window(overrides: Overrides) -> bool:
    """Whether these options were written for a proposal without probes."""
    named = _merge({}, overrides)
    return not _has_probes(named) or bool(named.keys() & {"window", "max_entries"})


def _without_segments(inherited: Overrides) -> Overrides:
    """What a request that reads the window can use of the server's default."""
    dropped = UNSEGMENTED.keys() - {"keep_prompt"}
    named = _merge({}, inherited)
    if _has_probes(named) and (
        "proposal" in named or named.get("preset", "balanced") != "balanced"
    ):
        dropped |= {"preset", "proposal", "window"}
    return {
        name: value for name, value in inherited.items() if name not in dropped and value != AUTO
    }


def _over_preset(named: Overrides, server: ServerOptions, exact: bool) -> Options:
    preset = named.get("preset", "balanced")
    base = PRESETS[preset]
    cannot_echo = "proposal" not in named and (exact or server.engine.no_echo)
    if preset == "balanced" and (_reads_the_window(named) or cannot_echo):
        base = PRESETS["recent"] | {
            "keep_prompt": "max_entries" in named and "proposal" not in named
        }
        if named.get("evict_at") == AUTO and server.engine.no_echo and "segment" not in named:
            named = named | {"evict_at": -1}
    merged = base | named
    if _has_probes(merged):
        merged["segment"] = named.get("segment", server.engine.segment)
    elif server.max_window and preset in ("balanced", "recent") and "window" not in named:
        merged["window"] = min(merged["window"], server.max_window)
    if merged["keep_last"] == THE_WINDOW:
        merged["keep_last"] = sys.maxsize if merged["window"] == "all" else merged["window"]
    if "max_entries" in merged:
        merged.setdefault("evict_to", merged["max_entries"] * 3 // 4)
        if preset in ("balanced", "recent"):
            merged.setdefault("weight_temperature", ROLLING_TEMPERATURE)
    return Options.model_validate(merged)


def _point_is_automatic(options: Options, named: Overrides, own: Overrides) -> bool:
    """A client that did not choose the ratio keeps its question whole."""
    if not (options.segment and options.ratio) or "ratio" in own or named.keys() & _POINTS:
        return False
    first_border = -(-LEAST_EVICTED // options.segment) * options.segment
    return named.get("min_prompt_tokens", sys.maxsize) >= first_border + AUTO_TAIL
