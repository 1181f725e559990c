"""What every request passes on its way to the engine, where an exception would stop everybody."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from vllm.config import VllmConfig
from vllm.exceptions import VLLMValidationError
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.v1.engine import EngineCoreRequest

from probkv_vllm.engine.config import is_selected, server_options
from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.options.ask import Spans
from probkv_vllm.options.errors import DoesNotFitError
from probkv_vllm.options.parse import OFF, parse
from probkv_vllm.planning.admission import Admission
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol import frontend
from probkv_vllm.server import conversation
from probkv_vllm.server.call import Call
from probkv_vllm.server.engines import smallest_engine
from probkv_vllm.server.instruction import instruction
from probkv_vllm.server.media import media_in, spans_of
from probkv_vllm.server.metrics import metrics
from probkv_vllm.server.transfers import Transfers

logger = init_logger("vllm.probkv")

NEEDS_FLAG = (
    f"{FIELD} needs vLLM to be started with --attention-backend probkv "
    '(offline, LLM(..., attention_backend="probkv")).'
)
_OBSTACLES = {"embeds": "prompt embeddings", "resumable": "streaming input"}


class Gate:
    def __init__(self, config: VllmConfig, tokenizer: Any = None) -> None:
        self._config = config
        self.enabled = is_selected(config)
        if self.enabled:
            self._instruction = instruction(tokenizer)
            self._transfers = Transfers(config)
            metrics()  # They show from the start, at zero.
        elif isinstance(config.additional_config, dict) and "probkv" in config.additional_config:
            logger.warning("--additional-config probkv has no effect: %s", NEEDS_FLAG)

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Turn our errors into the one that vLLM answers with a 400."""
        try:
            yield
        except OptionError as error:
            if self.enabled:
                metrics().refused.inc()
            raise VLLMValidationError(str(error), parameter=FIELD) from None

    def ask(self, value: object, model_preset: str | None = None) -> Ask | None:
        if self.enabled:
            return self.server.ask(value, model_preset)
        try:
            if parse(value) in (None, OFF):
                return None
        except OptionError:
            pass  # The missing flag is the first thing to mend.
        raise OptionError(NEEDS_FLAG)

    def check(self, prompt: object, params: SamplingParams) -> None:
        """Raise now what `stamp` would raise for this prompt, if it is already rendered."""
        if not (
            isinstance(prompt, dict) and prompt.get("type") in ("token", "multimodal", "embeds")
        ):
            return
        embeds = prompt["type"] == "embeds"
        tokens = len(prompt["prompt_embeds" if embeds else "prompt_token_ids"])
        # vLLM has its own words for a prompt that is empty or too long.
        if 0 < tokens < self._config.model_config.max_model_len:
            ask, limit = self._decide(prompt, params, tokens, prompt["type"], media_in(prompt))
            if ask and limit and ask.options.report == "entries" and (call := Call.current()):
                stages = self._admission.stages(ask, tokens, limit)
                call.listed_entries[id(prompt)] = params.n * stages.listed_entries
                self._check_whole_report(sum(call.listed_entries.values()))

    def _check_whole_report(self, entries: int) -> None:
        """`entries` are listed over all prompts of one request."""
        with self.refusals():
            if (most := self.server.max_reported_entries) and entries > most:
                raise OptionError(
                    f'{FIELD}.report "entries" lists at most {most} entries for a whole request on '
                    "this server (max_reported_entries). Send fewer prompts at once, or ask for "
                    '"heads".'
                )

    def stamp(self, request: EngineCoreRequest, prompt: object, params: SamplingParams) -> None:
        """Give the engine's request its admitted `Ask`. `params` are the caller's, and stay so."""
        if request.prompt_embeds is not None:
            tokens, kind = len(request.prompt_embeds), "embeds"
        else:
            tokens, kind = len(request.prompt_token_ids), "token"
        media = spans_of(each.mm_position for each in request.mm_features or ())
        ask, limit = self._decide(
            prompt, params, tokens, "resumable" if request.resumable else kind, media
        )
        own = request.sampling_params
        if limit is not None:
            # The engine plans for `max_tokens`, which offline may lie far past the model's length.
            own.max_tokens = min(own.max_tokens, limit)
            own.min_tokens = min(own.min_tokens, limit)
        if ask:
            # A new dictionary, as vLLM's copy of the parameters may be shallow.
            extra = {key: value for key, value in (own.extra_args or {}).items() if key != FIELD}
            own.extra_args = extra | {frontend.ASK: ask.model_dump_json()}

    def _decide(
        self, prompt: object, params: SamplingParams, tokens: int, kind: str, media: Spans
    ) -> tuple[Ask | None, int | None]:
        """The request's admitted `Ask`, and the `max_tokens` for which it was admitted."""
        extra, call = params.extra_args or {}, Call.current()
        value, preset = call.field_and_preset if call else (extra.get(FIELD), None)
        room = self._config.model_config.max_model_len - tokens
        limit = most = min(params.max_tokens or room, room)
        open_ended = params.max_tokens is None or (call is not None and call.open_ended)
        least = min(max(params.min_tokens, 1), most) if open_ended else most
        limits = range(most, least - 1, -1)

        def admit(asks: list[Ask]) -> Ask:
            nonlocal limit
            known = self._completed(asks[0], prompt, kind, media)
            asks = [known.model_copy(update={"options": ask.options}) for ask in asks]
            ask = self._admission.first_that_fits(asks, tokens, least)
            attempt = partial(self._admission.admit, ask, tokens, choices=params.n)
            limit = _longest(limits, attempt)
            return attempt(limit)

        with self.refusals():
            if not self.enabled:
                return self.ask(value), None
            self._transfers.check(params)
            if frontend.ASK in extra:
                raise OptionError(f"{frontend.ASK} is internal to probkv; send {FIELD} instead.")
            ask = self.server.ask(value, preset, params.prompt_logprobs is not None, admit)
            if ask is None:
                limit = _longest(limits, partial(self._admission.admit_plain, tokens))
                self._admission.admit_plain(tokens, limit)
            return ask, limit

    def _completed(self, ask: Ask, prompt: object, kind: str, media: Spans) -> Ask:
        """With what only the frontend knows."""
        if kind in _OBSTACLES:
            return ask.declined(f"{FIELD} is not supported with {_OBSTACLES[kind]}.")
        if Reads.REPLAY in ask.options.reads:
            ask = ask.model_copy(update={"instruction": self._instruction})
        unbroken: Spans = ()
        if self._config.scheduler_config.disable_chunked_mm_input:
            # A draft model reads a token ahead.
            ahead = self._config.num_prefill_lookahead_tokens
            unbroken = tuple((max(first - ahead, 0), end) for first, end in media)
        ask = ask.model_copy(update={"media": media, "unbroken": unbroken})
        return conversation.located(ask, prompt)

    @property
    def server(self) -> ServerOptions:
        return self._admission.server

    @cached_property
    def _admission(self) -> Admission:
        """The engine starts after the gate is built, and only then is this known."""
        blocks, engine = smallest_engine(self._config)
        server = server_options(self._config).on(engine.capabilities)
        return Admission(server, engine.geometry, blocks)


def _longest(limits: range, admit: Callable[[int], object]) -> int:
    """The first of these falling limits on the output with which the request fits, or the last."""

    def fits(limit: int) -> bool:
        try:
            admit(limit)
        except DoesNotFitError:
            return False
        return True

    if len(limits) == 1 or fits(limits[0]):
        return limits[0]
    return limits[bisect_left(limits[:-1], True, key=fits)]
