"""Fills in what nobody named, from a preset, and finds the best method that can run."""

import sys
from collections.abc import Callable, Iterator

from probkv_vllm.options.ask import Ask
from probkv_vllm.options.checks import check
from probkv_vllm.options.errors import CannotRunError, OptionError
from probkv_vllm.options.merging import given, has_probes, merge, names_method, spelt_out, without
from probkv_vllm.options.parse import ALTERNATIVES, Overrides
from probkv_vllm.options.presets import PRESETS, THE_WINDOW, Preset
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import (
    AT_A_BORDER,
    AUTO,
    AUTO_TAIL,
    LEAST_EVICTED,
    QUESTION,
    WHOLE_TAIL,
    Options,
)
from probkv_vllm.options.settings import Settings

Admit = Callable[[list[Ask]], Ask]
"""Takes the first that fits the pool, and raises if it does not suit the prompt."""

_SHARES, _POINTS = map(set, ALTERNATIVES)


def resolve(
    server: Settings, own: Overrides | None, where: str, exact_prompt: bool, admit: Admit
) -> Ask | None:
    """`own` is None if the request says nothing."""
    by_default, own, default = own is None, own or {}, server.default or {}
    label = own.get("preset") or default.get("preset", "balanced")
    if "preset" not in own:  # The operator may have a `balanced` too.
        default = {"preset": label} | default
    default, asked = (spelt_out(server, each, where) for each in (default, own))
    if (named := merge(default, asked)).get("ratio") == 0:
        return None
    # Logprobs are exact only if nothing is evicted until the whole prompt has been read.
    exact = exact_prompt and not (named.keys() & _POINTS or names_method(given(asked)))
    if exact := exact and not given(asked).get("evict_generated"):
        asked = {"segment": 0} | asked
    # A request chooses its amount by naming one, or a built-in preset that has one.
    chosen = own if own.get("preset") in server.presets else asked
    unattended = bool(named.keys() & _SHARES) and not given(chosen).keys() & _SHARES
    by_name = own.keys() <= {"preset", "report"} and not exact

    obstacles: list[str] = []
    for preset, named in _methods(default, asked, unattended):
        options = _filled(preset, named, server)
        if options.sampler != "priority" and "max_weight" not in asked:
            options = options.model_copy(update={"max_weight": None})
        if not (options.segment or "evict_generated" in given(asked)):
            options = options.model_copy(update={"evict_generated": False})
        changed = " ".join([*obstacles, f"The proposal is {options.proposal} instead."])
        ask = Ask(
            options=options,
            preset=label,
            by_default=by_default,
            model_preset=own.get("preset", "") if by_name else None,
            shrinkable=tuple(name for name in ("keep_first", "keep_last") if name not in named),
            notes=(Reason(ReasonCode.METHOD_CHANGED, changed),) if obstacles else (),
        )
        choices = _ever_smaller(options, named, unattended, server)
        try:
            check(options, server, where)
            return admit([ask.model_copy(update={"options": each}) for each in choices])
        except OptionError as error:
            if not (isinstance(error, CannotRunError) or (exact and options.probes)):
                raise
            obstacles.append(str(error))
    if not unattended or names_method(given(asked)):
        raise OptionError(obstacles[0])
    skipped = Reason(ReasonCode.UNSUITED_OPTION, " ".join(obstacles))
    return admit([ask.model_copy(update={"skipped": skipped, "notes": ()})])


def _methods(
    default: Overrides, asked: Overrides, unattended: bool
) -> Iterator[tuple[Preset, Overrides]]:
    """The preset that fills in the rest, and what lies over it. The best comes first."""
    named = merge(default, asked)
    preset = PRESETS[named.get("preset", "balanced")]
    if not has_probes(named):
        yield PRESETS[preset.fallbacks[-1]] if preset.fallbacks else preset, named
        return
    point = {} if named.keys() & _POINTS else {"evict_at": preset.evict_at}
    yield preset, named
    capped = "max_entries" in named
    for other in () if names_method(named) else map(PRESETS.__getitem__, preset.fallbacks):
        if has_probes(other.values):
            if not capped:
                yield other, named
        elif capped or not unattended:  # It loses facts, which only whoever asked may risk.
            rest = point | merge(default, asked, probes=False)
            if (named | rest).get("evict_at") == AUTO and not rest.get("segment"):
                rest["evict_at"] = QUESTION
            yield other, {"keep_prompt": capped} | rest | {"window_mix": 0.0}


def _filled(preset: Preset, named: Overrides, server: Settings) -> Options:
    values = without(preset.values, preset.savings)
    if has_probes(values | named):
        values["segment"] = server.engine.segment
        if not named.keys() & _POINTS:
            values["evict_at"] = preset.evict_at
    elif preset.window_may_shrink:
        values["window"] = min(values["window"], server.max_window or sys.maxsize)
    if "max_entries" in named:
        values |= preset.under_cap | {"evict_to": named["max_entries"] * 3 // 4}
    if (values | named).get("evict_at") == QUESTION and (values | named).get("segment"):
        values |= WHOLE_TAIL
    # Otherwise each border could prefill everything again: a budget is divided anew there.
    if "ratio" in named and not named.get("keep_roles") and server.engine.resumes:
        values["evict_generated"] = PRESETS[named.get("preset", "balanced")].evict_generated
    values |= named | (WHOLE_TAIL if named.get("evict_at") == AUTO else {})
    if values["keep_last"] == THE_WINDOW:
        values["keep_last"] = sys.maxsize if values["window"] == "all" else values["window"]
    return Options.model_validate(values)


def _ever_smaller(
    options: Options, named: Overrides, unattended: bool, server: Settings
) -> Iterator[Options]:
    """The options to use, and then those for a prompt that would not fit the pool with them.

    A client that did not choose the amount keeps a short prompt whole, and more of a long one.
    """
    if unattended and not named.keys() & {"min_prompt_tokens", "min_evictable_tokens"}:
        options = options.model_copy(update={"min_evictable_tokens": LEAST_EVICTED})
    points: list[Overrides] = [{}]
    if unattended and options.segment and options.ratio and not named.keys() & _POINTS:
        first_border = -(-LEAST_EVICTED // options.segment) * options.segment
        if named.get("min_prompt_tokens", sys.maxsize) >= first_border + AUTO_TAIL:
            points.insert(0, AT_A_BORDER)
    halvings = 2 if options.probes and "segment" not in named else 0
    for point in points:
        for segment in (options.segment >> times for times in range(1 + halvings)):
            if segment == options.segment or not segment % server.engine.block_size:
                yield options.model_copy(update=point | {"segment": segment})
