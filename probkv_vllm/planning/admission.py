"""Refuses, before the engine sees it, a request that it could not serve."""

from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.options.schema import MAX_GENERATED_WINDOW
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan, plan

MAX_REPORTED_ENTRIES = 1_000_000


class DoesNotFitError(OptionError):
    """The request needs too much memory. With a shorter output, it might not."""


def admit(
    ask: Ask,
    prompt_tokens: int,
    max_tokens: int,
    geometry: Geometry,
    pool_blocks: int,
    server: ServerOptions,
    choices: int = 1,
) -> Ask:
    """Refuse what the engine could not serve. The server's default steps aside instead."""
    try:
        planned = plan(ask, prompt_tokens, max_tokens, geometry)
        if planned.evictions:
            _check_budget(planned, server)
            _check_window(planned)
            _check_report(planned, choices)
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
        raise DoesNotFitError(
            f"A prompt of {prompt_tokens} tokens and up to {max_tokens} output tokens cannot fit "
            f"this server's KV cache of {pool_blocks * geometry.block_size} tokens. Shorten the "
            f"prompt, lower max_tokens, or set {FIELD}.max_entries."
        )


def _check_budget(planned: Plan, server: ServerOptions) -> None:
    options = planned.options
    if options.budget and planned.covered and server.max_ratio is not None:
        least = round((1 - server.max_ratio) * planned.covered)
        if options.budget < least:
            raise OptionError(
                f"{FIELD}.budget must be at least {least} for this prompt, as this server's "
                f"max_ratio is {server.max_ratio}; got {options.budget}."
            )


def _check_window(planned: Plan) -> None:
    for last in (series.last for series in planned.evictions.series):
        if last.point - max(last.scored_from, planned.prompt_tokens) > MAX_GENERATED_WINDOW:
            raise OptionError(
                f"{FIELD}.window may be at most {MAX_GENERATED_WINDOW} when max_entries evicts "
                f"during generation; got {planned.options.window}."
            )


def _check_report(planned: Plan, choices: int) -> None:
    """The engine lists them again for each choice, and each eviction that may be its last."""
    if planned.options.report != "entries":
        return
    geometry, first = planned.geometry, planned.reportable.start
    kept = sum(
        series.first.keep * len(range(max(series.numbers.start, first), series.numbers.stop))
        for series in planned.evictions.series
    )
    entries = choices * kept * geometry.layers * geometry.model_kv_heads
    if entries > MAX_REPORTED_ENTRIES:
        raise OptionError(
            f'{FIELD}.report "entries" lists at most {MAX_REPORTED_ENTRIES} entries, over all '
            f"choices and evictions from the prompt's last on, and this request keeps {entries}. "
            'Ask for "heads", keep fewer, or lower n or max_tokens.'
        )


def _check_scratch(planned: Plan, server: ServerOptions) -> None:
    """Other scopes go a few layers at a time, but `global` holds scores for all of them at once."""
    if planned.options.scope != "global":
        return
    lasts = (series.last for series in planned.evictions.series)
    columns = max(last.columns(planned.longest_run(last)) for last in lasts)
    most = server.max_global_entries // planned.geometry.heads
    if columns > most:
        raise DoesNotFitError(
            f'{FIELD}.scope "global" covers at most {most} tokens on this server '
            f'(max_global_entries), and this request reaches {columns}. Use "layer".'
        )


def _check_fit(planned: Plan, tokens: int, pool_blocks: int) -> None:
    peak = planned.peak_blocks(tokens)
    if peak > pool_blocks:
        way_out = "a lower max_entries" if planned.options.max_entries else "max_entries"
        raise DoesNotFitError(
            f"{FIELD}: this request needs {peak} blocks at its peak, and the KV cache has "
            f"{pool_blocks}. Shorten the prompt, lower max_tokens, keep less, or set {way_out}."
        )
