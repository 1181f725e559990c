"""Refuses, before the engine sees it, a request that it could not serve."""

from contextlib import suppress
from dataclasses import dataclass

from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.options.errors import CannotRunError, DoesNotFitError
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import MAX_GENERATED_WINDOW
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.spans import meeting
from probkv_vllm.planning.stages import Stages
from probkv_vllm.proposals import Reads

MAX_REPORTED_ENTRIES = 1_000_000
# Numbers in one layer's keys that take about as much scratch memory as one entry of `global` scope.
_KEY_NUMBERS_PER_ENTRY = 8
_READ_ONCE = Reason(
    ReasonCode.UNSUITED_OPTION,
    "evict_generated was left out, as the prompt's media are in shared memory.",
)


def most_key_columns(geometry: Geometry, server: ServerOptions) -> int:
    """For a proposal that reads keys or values, which gets a copy of one layer's at a time."""
    numbers = geometry.kv_heads * geometry.head_size
    return _KEY_NUMBERS_PER_ENTRY * server.max_global_entries // numbers


@dataclass(frozen=True)
class Admission:
    """To a pool of so many `blocks`. `tokens` are a prompt's."""

    server: ServerOptions
    geometry: Geometry
    blocks: int

    def stages(self, ask: Ask, tokens: int, max_tokens: int) -> Stages:
        return Stages(ask, tokens, max_tokens, self.geometry, self.server.engine)

    def first_that_fits(self, asks: list[Ask], tokens: int, max_tokens: int) -> Ask:
        """Or else the first of all. Shorter segments let a longer prompt through a small pool."""
        # Not even a replay's peak is more than a few times the request.
        room = self.blocks - self.server.engine.other_blocks(tokens + max_tokens)
        for ask in (
            asks
            if asks[1:] and 4 * self.geometry.paged_blocks(0, tokens + max_tokens) > room
            else ()
        ):
            with suppress(OptionError):
                if self.stages(ask, tokens, max_tokens).peak_blocks() <= self.blocks:
                    return ask
        return asks[0]

    def admit(self, ask: Ask, tokens: int, max_tokens: int, choices: int = 1) -> Ask:
        """The server's default steps aside, and so does a request whose protection is too large."""
        if ask.media and ask.options.evict_generated and not self.server.engine.resends_media:
            options = ask.options.model_copy(update={"evict_generated": False})
            ask = ask.model_copy(update={"options": options, "notes": (*ask.notes, _READ_ONCE)})
        try:
            stages = self.stages(ask, tokens, max_tokens)
            if stages.last.evictions:
                for planned in (stages.first, stages.last):
                    if planned.evictions:
                        _check_media(planned, ask, self.server)
                        self._check_limits(planned)
                self._check_size(stages, choices)
                return ask
        except OptionError as error:
            protects = isinstance(error, DoesNotFitError) and (ask.marked_spans or ask.role_spans)
            if not (ask.by_default or protects):
                raise
            ask = ask.model_copy(update={"skipped": Reason(error.code, str(error))})
        self.admit_plain(tokens, max_tokens)
        return ask

    def admit_plain(self, tokens: int, max_tokens: int) -> None:
        """Under `allow_oversized`, one larger than the pool would block the queue for ever."""
        if self.server.engine.plain_blocks(tokens + max_tokens - 1) > self.blocks:
            raise DoesNotFitError(
                f"A prompt of {tokens} tokens and up to {max_tokens} output tokens cannot fit "
                f"this server's KV cache of {self.blocks * self.geometry.block_size} tokens. "
                f"Shorten the prompt, lower max_tokens, or set {FIELD}.max_entries."
            )

    def _check_limits(self, planned: Plan) -> None:
        options, server, covered = planned.options, self.server, planned.covered
        lasts = [series.last for series in planned.evictions.series]
        least = round((1 - server.max_ratio) * covered) if server.max_ratio is not None else 0
        if options.budget and options.budget < least:
            raise OptionError(
                f"{FIELD}.budget must be at least {least} for this prompt, as this server's "
                f"max_ratio is {server.max_ratio}; got {options.budget}."
            )
        if options.probes and not options.segment and covered > server.engine.longest_segment:
            raise OptionError(
                f"{FIELD}.segment of 0, which exact prompt logprobs need, makes one segment of "
                f"{covered} tokens, and {options.proposal} takes {server.engine.longest_segment}."
            )
        generated = max(last.point - max(last.scored_from, planned.prompt_tokens) for last in lasts)
        if generated > MAX_GENERATED_WINDOW:
            raise OptionError(
                f"{FIELD}.window may be at most {MAX_GENERATED_WINDOW} when max_entries evicts "
                f"during generation; got {options.window}."
            )
        # Other scopes go a few layers at a time, but `global` holds scores for all of them at once.
        columns = max(last.columns(planned.longest_run(last)) for last in lasts)
        most = server.max_global_entries // self.geometry.heads
        reaches = f"on this server (max_global_entries), and this request reaches {columns}"
        if options.scope == "global" and columns > most:
            raise DoesNotFitError(
                f'{FIELD}.scope "global" covers at most {most} tokens {reaches}. Use "layer", or a '
                "segment of that length."
            )
        most = most_key_columns(self.geometry, server)
        if options.reads & (Reads.KEYS | Reads.VALUES) and columns > most:
            reads = f"{options.proposal} reads at most {most} tokens at once"
            raise DoesNotFitError(f"{FIELD}.proposal {reads} {reaches}. Set segment.")

    def _check_size(self, stages: Stages, choices: int) -> None:
        if (entries := choices * stages.listed_entries) > MAX_REPORTED_ENTRIES:
            raise OptionError(
                f'{FIELD}.report "entries" lists at most {MAX_REPORTED_ENTRIES} entries, over all '
                f"choices and evictions from the prompt's last on, and this request keeps {entries}"
                '. Ask for "heads", keep fewer, or lower n or max_tokens.'
            )
        if (peak := stages.peak_blocks()) > self.blocks:
            way_out = "a lower max_entries" if stages.ask.options.max_entries else "max_entries"
            raise DoesNotFitError(
                f"{FIELD}: this request needs {peak} blocks at its peak, and the KV cache has "
                f"{self.blocks}. Shorten the prompt, lower max_tokens, keep less, or set {way_out}."
            )


def _check_media(planned: Plan, ask: Ask, server: ServerOptions) -> None:
    reads, engine = planned.options.reads if ask.media else Reads.NOTHING, server.engine
    if Reads.REPLAY in reads:
        raise CannotRunError(
            f"{FIELD}.proposal {planned.options.proposal} has the model repeat the prompt, which "
            "it cannot do for images, video or sound."
        )
    for step in map(planned.echo_step, planned.evictions) if Reads.ECHO in reads else ():
        # An item is encoded whole, however little of it the step has.
        items = [end - first for first, end in meeting(ask.media, step.start, step.stop)]
        if len(step) > engine.longest_segment or sum(items) > max([engine.encoder_tokens, *items]):
            raise CannotRunError(
                f"{FIELD}: echo needs positions {step.start} to {step.stop} and all of their media "
                "in one step, which is too much for this server (max_num_batched_tokens)."
            )
