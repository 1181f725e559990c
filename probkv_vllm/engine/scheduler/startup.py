"""Tells the frontend and the operator what this engine will do."""

import json
from dataclasses import dataclass, replace
from typing import Any

from vllm.logger import init_logger

from probkv_vllm.engine.config import capabilities_of, geometry_of, server_options
from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol import frontend

logger = init_logger("vllm.probkv")

# Capacity is stated for a prompt of this length, or the longest that the model takes.
_PROMPT_TOKENS = 16384
# What is filled in for traffic that does not choose its own amount.
_LOGGED = {"evict_at", "min_evictable_tokens"}


def announce(scheduler: Any) -> tuple[Geometry, Capabilities]:
    """Raises if the operator's default or one of the presets cannot run on this engine."""
    config, groups = scheduler.vllm_config, scheduler.kv_cache_config.kv_cache_groups
    specs = list(groups[0].kv_cache_specs.values())
    geometry = geometry_of(config, specs[0], len(specs))
    if len(ranks := scheduler.blocks.params.pipeline) > 1:
        split = tuple(len(groups[0].for_layers(names).layer_names) for names in ranks)
        geometry = replace(geometry, pipeline=split)
        logger.info(
            "probkv: the pipeline's stages compress %s layers. A budget of scope global is shared "
            "within each.",
            " + ".join(map(str, split)),
        )
    engine = _capabilities(scheduler, geometry)
    server = server_options(config).on(engine)
    info = frontend.EngineInfo(geometry=geometry, capabilities=engine)
    vars(config.cache_config)[frontend.ENGINE] = info.model_dump_json()

    if engine.no_echo:
        logger.warning("probkv: echo cannot run, because %s.", engine.no_echo)
    if engine.no_replay:
        logger.warning("probkv: replay cannot run, because %s.", engine.no_replay)
    tokens = min(_PROMPT_TOKENS, config.model_config.max_model_len - 1)
    plain, others = geometry.paged_blocks(0, tokens), scheduler.others.blocks_at(tokens)
    pool = _Pool(server, geometry, scheduler.kv_cache_config.num_blocks - 1, tokens, others)
    logger.info(
        "probkv: segments have %d tokens. The pool holds %.1f plain prompts of %d tokens.",
        engine.segment,
        pool.blocks / (plain + others),
        tokens,
    )
    if others:
        logger.info(
            "probkv compresses the %d full-attention layers, which hold %.0f%% of such a prompt.",
            geometry.layers,
            100 * plain / (plain + others),
        )
    default = pool.describe(None) if server.default else "none, so only requests that ask compress"
    logger.info("probkv default: %s", default)
    for name in server.presets:
        logger.info("probkv preset %s: %s", name, pool.describe(name))
    logger.info("probkv built-in presets: %s", ", ".join(PRESETS))
    return geometry, engine


def _capabilities(scheduler: Any, geometry: Geometry) -> Capabilities:
    others, model = scheduler.others, scheduler.blocks.params
    media = scheduler.vllm_config.model_config.multimodal_config
    limits = capabilities_of(scheduler.vllm_config, geometry, others.alignment)
    return replace(
        limits,
        no_echo=limits.no_echo or model.no_echo,
        no_replay=limits.no_replay or model.no_replay,
        no_bits=model.no_bits,
        whole_blocks=bool(others.of_target),
        window_groups=len(others.windows),
        other_groups=others.sizes,
        checkpoint_blocks=others.checkpoint_blocks,
        resumes=scheduler.blocks.enable_caching or not others.exist,
        resends_media=not media or media.mm_processor_cache_type != "shm",
        draft_tokens=scheduler.num_spec_tokens + scheduler.num_lookahead_tokens,
        max_model_len=scheduler.max_model_len,
        encoder_tokens=min(
            scheduler.max_num_encoder_input_tokens, scheduler.encoder_cache_manager.cache_size
        ),
    )


@dataclass(frozen=True)
class _Pool:
    server: ServerOptions
    geometry: Geometry
    blocks: int
    tokens: int
    other_blocks: int

    def describe(self, preset: str | None) -> str:
        """A preset or the default as it was written, and how many such prompts it lets fit."""
        written = json.dumps(self.server.presets[preset] if preset else self.server.default)
        try:
            ask = self.server.ask(None, preset)
            ask = ask and ask.model_copy(update={"role_spans": ()})
            planned = ask and plan(ask, self.tokens, 1, self.geometry, self.server.engine)
        except OptionError:  # It names a message, or leaves the amount to the request.
            return written
        if not planned:
            return f"{written}, which is no compression"
        if ask and ask.skipped:
            return f"{written}, which steps aside. {ask.skipped.text}"
        held = planned.peak_blocks(self.tokens, done=len(planned.evictions)) + self.other_blocks
        filled = json.dumps(planned.options.model_dump(include=_LOGGED, exclude_defaults=True))
        method = f"by {planned.options.proposal}, with {filled}"
        return f"{written}, {method}; the pool holds {self.blocks / held:.1f}"
