"""Refuses, before the engine sees it, a request that it could not serve."""

from contextlib import suppress

from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.errors import CannotRunError
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import MAX_GENERATED_WINDOW
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.planners import plan
from probkv_vllm.planning.spans import within
from probkv_vllm.proposals import Reads

MAX_REPORTED_ENTRIES = 1_000_000
# Numbers in one layer's keys that take about as much scratch memory as one entry of `global` scope.
_KEY_NUMBERS_PER_ENTRY = 8


class DoesNotFitError(OptionError):
    """The request needs too much memory. With a shorter output, it might not."""

    code = ReasonCode.DOES_NOT_FIT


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
        planned = plan(ask, prompt_tokens, max_tokens, geometry, server.engine)
        if planned.evictions:
            _check_budget(planned, server)
            _check_lone_segment(planned, server)
            _check_media(planned, ask, server.engine)
            _check_window(planned)
            _check_report(planned, choices)
            _check_scratch(planned, server)
            _check_fit(planned, prompt_tokens + max_tokens - 1, pool_blocks, server.engine)
            return ask
    except OptionError as error:
        if not ask.by_default:
            raise
        ask = ask.declined(str(error), error.code)
    check_plain_fit(prompt_tokens, max_tokens, geometry, pool_blocks, server.engine)
    return ask


def first_that_fits(
    asks: list[Ask],
    prompt_tokens: int,
    max_tokens: int,
    geometry: Geometry,
    pool_blocks: int,
    engine: Capabilities,
) -> Ask:
    """Or else the first of all. In a small pool, shorter segments let a longer prompt through."""
    tokens = prompt_tokens + max_tokens - 1
    room = pool_blocks - engine.other_blocks(tokens)
    # Not even a replay's peak is more than a few times the request.
    for ask in asks if 4 * geometry.paged_blocks(0, tokens) > room else ():
        with suppress(OptionError):
            if plan(ask, prompt_tokens, max_tokens, geometry, engine).peak_blocks(tokens) <= room:
                return ask
    return asks[0]


def check_plain_fit(
    prompt_tokens: int, max_tokens: int, geometry: Geometry, pool_blocks: int, engine: Capabilities
) -> None:
    """Under `allow_oversized`, a request larger than the pool would block the queue for ever."""
    tokens = prompt_tokens + max_tokens - 1
    if geometry.paged_blocks(0, tokens) + engine.other_blocks(tokens) > pool_blocks:
        raise DoesNotFitError(
            f"A prompt of {prompt_tokens} tokens and up to {max_tokens} output tokens cannot fit "
            f"this server's KV cache of {pool_blocks * geometry.block_size} tokens. Shorten the "
            f"prompt, lower max_tokens, or set {FIELD}.max_entries."
        )


def check_whole_report(entries: int, server: ServerOptions) -> None:
    """`entries` are listed over all prompts of one request."""
    if server.max_reported_entries and entries > server.max_reported_entries:
        raise OptionError(
            f'{FIELD}.report "entries" lists at most {server.max_reported_entries} entries for a '
            "whole request on this server (max_reported_entries). Send fewer prompts at once, or "
            'ask for "heads".'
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


def _check_lone_segment(planned: Plan, server: ServerOptions) -> None:
    options, engine = planned.options, server.engine
    if options.probes and not options.segment and planned.covered > engine.longest_segment:
        raise OptionError(
            f"{FIELD}.segment of 0 makes one segment of {planned.covered} tokens, and "
            f"{options.proposal} takes at most {engine.longest_segment}, the tokens in one step."
        )


def _check_media(planned: Plan, ask: Ask, engine: Capabilities) -> None:
    reads = planned.options.reads
    if ask.media and Reads.REPLAY in reads:
        raise CannotRunError(
            f"{FIELD}.proposal {planned.options.proposal} has the model repeat the prompt, which "
            "it cannot do for images, video or sound."
        )
    if not (ask.media and Reads.ECHO in reads):
        return
    for step in map(planned.echo_step, planned.evictions):
        # An item is encoded whole, however little of it the step has.
        items = [item[1] - item[0] for item in ask.media if within((item,), step.start, step.stop)]
        if len(step) > engine.longest_segment or sum(items) > max([engine.encoder_tokens, *items]):
            raise CannotRunError(
                f"{FIELD}: echo needs positions {step.start} to {step.stop} and all of their media "
                "in one step, which is too much for this server (max_num_batched_tokens)."
            )


def _check_window(planned: Plan) -> None:
    for last in (series.last for series in planned.evictions.series):
        if last.point - max(last.scored_from, planned.prompt_tokens) > MAX_GENERATED_WINDOW:
            raise OptionError(
                f"{FIELD}.window may be at most {MAX_GENERATED_WINDOW} when max_entries evicts "
                f"during generation; got {planned.options.window}."
            )


def _check_report(planned: Plan, choices: int) -> None:
    entries = choices * planned.listed_entries
    if entries > MAX_REPORTED_ENTRIES:
        raise OptionError(
            f'{FIELD}.report "entries" lists at most {MAX_REPORTED_ENTRIES} entries, over all '
            f"choices and evictions from the prompt's last on, and this request keeps {entries}. "
            'Ask for "heads", keep fewer, or lower n or max_tokens.'
        )


def most_key_columns(geometry: Geometry, server: ServerOptions) -> int:
    """For a proposal that reads keys or values, which gets a copy of one layer's at a time."""
    numbers = geometry.kv_heads * geometry.head_size
    return _KEY_NUMBERS_PER_ENTRY * server.max_global_entries // numbers


def _check_scratch(planned: Plan, server: ServerOptions) -> None:
    """Other scopes go a few layers at a time, but `global` holds scores for all of them at once."""
    options, geometry = planned.options, planned.geometry
    lasts = (series.last for series in planned.evictions.series)
    columns = max(last.columns(planned.longest_run(last)) for last in lasts)
    if options.scope == "global" and columns > (
        most := server.max_global_entries // geometry.heads
    ):
        raise DoesNotFitError(
            f'{FIELD}.scope "global" covers at most {most} tokens on this server '
            f'(max_global_entries), and this request reaches {columns}. Use "layer", or a segment '
            "of that length."
        )
    reads_vectors = options.reads & (Reads.KEYS | Reads.VALUES)
    if reads_vectors and columns > (most := most_key_columns(geometry, server)):
        raise DoesNotFitError(
            f"{FIELD}.proposal {options.proposal} reads at most {most} tokens at once on this "
            f"server (max_global_entries), and this request reaches {columns}. Set segment."
        )


def _check_fit(planned: Plan, tokens: int, pool_blocks: int, engine: Capabilities) -> None:
    peak = planned.peak_blocks(tokens) + engine.other_blocks(tokens)
    if peak > pool_blocks:
        way_out = "a lower max_entries" if planned.options.max_entries else "max_entries"
        raise DoesNotFitError(
            f"{FIELD}: this request needs {peak} blocks at its peak, and the KV cache has "
            f"{pool_blocks}. Shorten the prompt, lower max_tokens, keep less, or set {way_out}."
        )
