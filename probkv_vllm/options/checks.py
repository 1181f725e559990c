"""Refuses resolved options that contradict each other, the operator's limits or the engine."""

import math
from collections.abc import Iterator

from probkv_vllm.options.errors import CannotRunError, OptionError, shown
from probkv_vllm.options.schema import AUTO, LEAST_ROLLING_GAP, Options
from probkv_vllm.options.settings import Settings
from probkv_vllm.proposals import Reads


def check(options: Options, server: Settings, where: str) -> None:
    for obstacle in _obstacles(options, server):
        raise CannotRunError(f"{where}.proposal {options.proposal} {obstacle}.")
    for name, complaint in _mistakes(options, server):
        raise OptionError(f"{where}.{name} {complaint}; got {shown(getattr(options, name))}.")


def _obstacles(options: Options, server: Settings) -> Iterator[str]:
    if options.probes and options.max_entries:
        yield "evicts each segment once, so it cannot be combined with max_entries"
    if Reads.ECHO in options.reads and server.engine.no_echo:
        yield f"cannot run on this server: {server.engine.no_echo}"
    forbidden = None if server.allow_replay else "the operator has set allow_replay to false"
    if Reads.REPLAY in options.reads and (why := forbidden or server.engine.no_replay):
        yield f"cannot run on this server: {why}"


def _mistakes(options: Options, server: Settings) -> Iterator[tuple[str, str]]:
    """Each is an option, and what is wrong with it."""
    size, longest = server.engine.block_size, server.engine.longest_segment
    cap, queries = options.max_entries, options.scored_queries
    window = 0 if options.probes else math.inf if queries is None else queries
    if options.window_mix and not options.probes:
        yield "window_mix", f"needs echo or replay, and not {options.proposal}"
    if options.max_weight and options.sampler != "priority":
        yield "max_weight", f"needs the priority sampler, and not {options.sampler}"
    if options.bits and server.engine.no_bits:
        yield "bits", f"cannot be used on this server: {server.engine.no_bits}"
    if options.bits and options.sampler == "multinomial":
        yield "bits", "leaves no room for the multinomial sampler's counts"
    if options.segment % size:
        yield "segment", f"must be a multiple of the block size ({size})"
    if options.segment > longest:
        yield "segment", f"may be at most {longest}, the tokens in one step"
    if options.segment and cap:
        yield "segment", "cannot be combined with max_entries"
    if options.evict_at == AUTO and not options.segment:
        yield "evict_at", "can pick a border only where segment is set"
    if options.evict_generated and not options.segment:
        yield "evict_generated", "needs segments" + ", which a cap does not have" * bool(cap)
    if options.evict_to and not cap:
        yield "evict_to", "needs max_entries"
    if cap and (options.evict_to or 0) > cap - LEAST_ROLLING_GAP:
        yield "evict_to", f"must be at least {LEAST_ROLLING_GAP} below max_entries ({cap})"
    if cap and options.window == "all":
        yield "window", "must be a finite window under max_entries, such as 64"
    if server.max_ratio is not None and (options.ratio or 0) > server.max_ratio:
        yield "ratio", f"may be at most {server.max_ratio} on this server (max_ratio)"
    if window > (server.max_window or math.inf):
        yield "window", f"may be at most {server.max_window} on this server (max_window)"
