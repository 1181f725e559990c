"""Refuses resolved options that contradict each other, the operator's limits or the engine."""

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.errors import CannotRunError, OptionError, shown
from probkv_vllm.options.schema import AUTO, LEAST_ROLLING_GAP, MAX_GENERATED_WINDOW, Options
from probkv_vllm.options.settings import Settings
from probkv_vllm.proposals import Reads


def check(options: Options, server: Settings, where: str) -> None:
    _check_probes(options, server, where)
    _check_segment(options, server.engine, where)
    _check_rolling(options, where)
    _check_limits(options, server, where)
    if options.max_weight and options.sampler != "priority":
        raise OptionError(
            f"{where}.max_weight needs the priority sampler; got {options.sampler}. "
            "Leave one of them out."
        )


def check_default_window(options: Options, where: str) -> None:
    """Such a default would step aside for every request that may generate for long."""
    gap = (options.max_entries or 0) - (options.evict_to or 0)
    if min(options.scored_queries or 0, gap) > MAX_GENERATED_WINDOW:
        raise OptionError(
            f"{where}.window may be at most {MAX_GENERATED_WINDOW} with max_entries; "
            f"got {options.window}."
        )


def _check_probes(options: Options, server: Settings, where: str) -> None:
    proposal = f"{where}.proposal {options.proposal}"
    if options.window_mix and not options.probes:
        raise OptionError(f"{where}.window_mix needs echo or replay; got {options.proposal}.")
    if options.probes and options.max_entries:
        raise CannotRunError(
            f"{proposal} evicts each segment once, so it cannot be combined with max_entries."
        )
    forbidden = None if server.allow_replay else "the operator has set allow_replay to false"
    obstacles = {
        Reads.ECHO: server.engine.no_echo,
        Reads.REPLAY: forbidden or server.engine.no_replay,
    }
    for probes, obstacle in obstacles.items():
        if obstacle and probes in options.reads:
            raise CannotRunError(f"{proposal} cannot run on this server: {obstacle}.")


def _check_segment(options: Options, engine: Capabilities, where: str) -> None:
    if options.segment % engine.block_size or options.segment > engine.longest_segment:
        raise OptionError(
            f"{where}.segment must be a multiple of the block size ({engine.block_size}), and at "
            f"most {engine.longest_segment}, the tokens in one step; got {options.segment}."
        )
    if options.segment and options.max_entries:
        raise OptionError(
            f"{where}.segment cannot be combined with max_entries. Leave one of them out."
        )
    if options.evict_at == AUTO and not options.segment:
        raise OptionError(
            f'{where}.evict_at "auto" picks a border between segments, and these options have '
            "none. Set segment, or give a position."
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


def _check_limits(options: Options, server: Settings, where: str) -> None:
    if server.max_ratio is not None and (options.ratio or 0) > server.max_ratio:
        raise OptionError(
            f"{where}.ratio may be at most {server.max_ratio} on this server (max_ratio); "
            f"got {options.ratio}."
        )
    queries, most = options.scored_queries, server.max_window
    if most is not None and not options.probes and (queries is None or queries > most):
        raise OptionError(
            f"{where}.window may be at most {most} on this server (max_window); "
            f"got {shown(options.window)}."
        )
