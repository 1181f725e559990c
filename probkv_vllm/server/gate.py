"""What every request passes on its way to the engine, where an exception would stop everybody."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from vllm.config import VllmConfig
from vllm.exceptions import VLLMValidationError
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.v1.engine import EngineCoreRequest

from probkv_vllm.engine.config import geometry_of, is_selected, server_options
from probkv_vllm.options import FIELD, Ask, OptionError, ServerOptions
from probkv_vllm.options.parse import OFF, parse
from probkv_vllm.planning import admission
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.protocol import frontend
from probkv_vllm.server import conversation
from probkv_vllm.server.call import Call
from probkv_vllm.server.metrics import metrics

logger = init_logger("vllm.probkv")

NEEDS_FLAG = (
    f"{FIELD} needs vLLM to be started with --attention-backend probkv "
    '(offline, LLM(..., attention_backend="probkv")).'
)
ENGINE_POOLS = "probkv_engine_pools"
"""An attribute of the frontend's config: the blocks of each engine that runs in another process."""
_OBSTACLES = {
    "embeds": "prompt embeddings",
    "multimodal": "multimodal input",
    "resumable": "streaming input",
}


class Gate:
    def __init__(self, config: VllmConfig) -> None:
        self._config = config
        self.enabled = is_selected(config)
        self.server = server_options(config) if self.enabled else ServerOptions()
        if self.enabled:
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
        if not (isinstance(prompt, dict) and prompt.get("type") in ("token", *_OBSTACLES)):
            return
        embeds = prompt["type"] == "embeds"
        tokens = len(prompt["prompt_embeds" if embeds else "prompt_token_ids"])
        # vLLM has its own words for a prompt that is empty or too long.
        if 0 < tokens < self._config.model_config.max_model_len:
            self._decide(prompt, params, tokens, prompt["type"])

    def stamp(self, request: EngineCoreRequest, prompt: object, params: SamplingParams) -> None:
        """Give the engine's request its admitted `Ask`. `params` are the caller's, and stay so."""
        if request.prompt_embeds is not None:
            tokens, kind = len(request.prompt_embeds), "embeds"
        else:
            tokens = len(request.prompt_token_ids)
            kind = "multimodal" if request.mm_features else "token"
        ask, limit = self._decide(
            prompt, params, tokens, "resumable" if request.resumable else kind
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
        self, prompt: object, params: SamplingParams, tokens: int, kind: str
    ) -> tuple[Ask | None, int | None]:
        """The request's admitted `Ask`, and the `max_tokens` for which it was admitted."""
        extra, call = params.extra_args or {}, Call.current()
        with self.refusals():
            ask = call.ask if call else self.ask(extra.get(FIELD))
            if not self.enabled:
                return None, None
            if frontend.ASK in extra:
                raise OptionError(f"{frontend.ASK} is internal to probkv; send {FIELD} instead.")
            if ask and kind in _OBSTACLES:
                ask = ask.declined(f"{FIELD} is not supported with {_OBSTACLES[kind]}.")
            elif ask:
                ask = conversation.located(ask, prompt)
            room = self._config.model_config.max_model_len - tokens
            most = min(params.max_tokens or room, room)
            open_ended = params.max_tokens is None or (call is not None and call.open_ended)
            least = min(max(params.min_tokens, 1), most) if open_ended else most
            return self._admit_longest(ask, tokens, params.n, range(most, least - 1, -1))

    def _admit_longest(
        self, ask: Ask | None, tokens: int, choices: int, limits: range
    ) -> tuple[Ask | None, int]:
        """Admit the request with the first of these falling limits on its output that fits."""

        def admit(limit: int) -> Ask | None:
            sizes = tokens, limit, self._geometry, self._pool_blocks
            if ask:
                return admission.admit(ask, *sizes, self.server, choices)
            admission.check_plain_fit(*sizes)
            return None

        def fits(limit: int) -> bool:
            try:
                admit(limit)
            except admission.DoesNotFitError:
                return False
            return True

        limit = limits[0]
        if len(limits) > 1 and not fits(limit):
            limit = limits[bisect_left(limits[:-1], True, key=fits)]
        return admit(limit), limit

    # The engine starts after the gate is built, and only then are these two known.

    @cached_property
    def _geometry(self) -> Geometry:
        return geometry_of(self._config)

    @cached_property
    def _pool_blocks(self) -> int:
        """The smallest engine's, less the null block: a request may be sent to any of them."""
        in_process = [self._config.cache_config.num_gpu_blocks]
        return min(getattr(self._config, ENGINE_POOLS, in_process)) - 1
