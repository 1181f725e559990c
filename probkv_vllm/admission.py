"""Refuses, before the engine sees it, a request that it could not serve."""

from probkv_vllm.geometry import Geometry
from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.plan import Plan, plan

MAX_REPORTED_ENTRIES = 1_000_000


def admit(
    ask: Ask,
    prompt_tokens: int,
    max_tokens: int,
    geometry: Geometry,
    pool_blocks: int,
    server: ServerOptions,
) -> Ask:
    """Refuse what the engine could not serve. The server's default steps aside instead."""
    try:
        planned = plan(ask, prompt_tokens, max_tokens, geometry)
        if planned.evictions:
            _check_limits(planned, server)
            _check_scratch(planned, server)
            _check_fit(planned, prompt_tokens + max_tokens - 1, pool_blocks)
            return ask
    except OptionError as error:
        if not ask.by_default:
            raise
        ask = ask.model_copy(update={"reason": str(error)})
    check_plain_fit(prompt_tokens, max_tokens, geometry, pool_blocks)
    return ask


def check_plain_fit(
    prompt_tokens: int, max_tokens: int, geometry: Geometry, pool_blocks: int
) -> None:
    """Under `allow_oversized`, a request larger than the pool would block the queue for ever."""
    if geometry.paged_blocks(0, prompt_tokens + max_tokens - 1) > pool_blocks:
        raise OptionError(
            f"A prompt of {prompt_tokens} tokens and up to {max_tokens} output tokens cannot fit "
            f"this server's KV cache of {pool_blocks * geometry.block_size} tokens. Shorten the "
            f"prompt, lower max_tokens, or set {FIELD}.max_entries."
        )


def _check_limits(planned: Plan, server: ServerOptions) -> None:
    options = planned.options
    if options.budget and planned.covered and server.max_ratio is not None:
        least = round((1 - server.max_ratio) * planned.covered)
        if options.budget < least:
            raise OptionError(
                f"{FIELD}.budget must be at least {least} for this prompt, as this server's "
                f"max_ratio is {server.max_ratio}; got {options.budget}."
            )
    geometry = planned.geometry
    entries = max(e.keep for e in planned.evictions) * geometry.layers * geometry.model_kv_heads
    if options.report == "entries" and entries > MAX_REPORTED_ENTRIES:
        raise OptionError(
            f'{FIELD}.report "entries" lists at most {MAX_REPORTED_ENTRIES} entries, and this '
            f'request keeps {entries}. Ask for "heads", or keep fewer.'
        )


def _check_scratch(planned: Plan, server: ServerOptions) -> None:
    """Other scopes go a few layers at a time, but `global` holds scores for all of them at once."""
    if planned.options.scope != "global":
        return
    columns = longest_run = 0
    for eviction in planned.evictions:
        columns = max(columns, eviction.columns(longest_run))
        # At worst, one head takes the whole budget, and the others are padded to its length.
        longest_run = min(eviction.capacity, eviction.point - eviction.start)
    most = server.max_global_entries // planned.geometry.heads
    if columns > most:
        raise OptionError(
            f'{FIELD}.scope "global" covers at most {most} tokens on this server '
            f'(max_global_entries), and this request reaches {columns}. Use "layer".'
        )


def _check_fit(planned: Plan, tokens: int, pool_blocks: int) -> None:
    peak = planned.peak_blocks(tokens)
    if peak > pool_blocks:
        way_out = "a lower max_entries" if planned.options.max_entries else "max_entries"
        raise OptionError(
            f"{FIELD}: this request needs {peak} blocks at its peak, and the KV cache has "
            f"{pool_blocks}. Shorten the prompt, lower max_tokens, keep less, or set {way_out}."
        )
