"""Every patch to vLLM's engine. Each is idempotent, and says what would retire it."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from vllm.config import VllmConfig
from vllm.platforms import current_platform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from probkv_vllm import seams
from probkv_vllm.engine.config import is_selected, server_options
from probkv_vllm.engine.names import BACKEND, BACKEND_CLASS, GROUPS_CLASS, SCHEDULERS, WORKERS
from probkv_vllm.engine.seams import SEAMS
from probkv_vllm.engine.support import check_config
from probkv_vllm.estimator.checked import try_every_proposal


@cache
def install() -> None:
    seams.check(SEAMS)
    backend_member()
    _configure_from_the_flag()
    _group_layers_from_the_flag()
    if current_platform.is_cpu():
        _honour_the_flag_on_cpus()


@cache
def backend_member() -> AttentionBackendEnum:
    """The member behind `--attention-backend probkv`, which registers itself when unpickled.

    Retired when a spawned engine loads plugins before it unpickles its configuration.
    """
    member = AttentionBackendEnum.register(BACKEND, BACKEND_CLASS)
    member.__reduce_ex__ = lambda protocol: (backend_member, ())
    return member


def _configure_from_the_flag() -> None:
    """Let the one flag choose our scheduler and worker too.

    Retired when an attention backend has a hook of its own on the configuration.
    """
    platform_check = current_platform.check_and_update_config

    def check_and_update_config(config: VllmConfig) -> None:
        ours = is_selected(config) and config.model_config is not None
        if ours:
            check_config(config)
            server_options(config)
            try_every_proposal(config.model_config.get_head_size())
        platform_check(config)
        if ours:
            scheduler, parallel = config.scheduler_config, config.parallel_config
            twin = "AsyncScheduler" if scheduler.async_scheduling else "Scheduler"
            scheduler.scheduler_cls = SCHEDULERS + twin
            if not parallel.worker_cls.startswith(WORKERS):
                parallel.worker_cls = WORKERS + parallel.worker_cls.replace(".", ":")

    current_platform.check_and_update_config = check_and_update_config


def _group_layers_from_the_flag() -> None:
    """Retired when an attention backend can say which layers form a cache group."""
    platform_choice = current_platform.get_kv_cache_config_builder_cls

    def get_kv_cache_config_builder_cls(config: VllmConfig) -> str:
        return GROUPS_CLASS if is_selected(config) else platform_choice(config)

    current_platform.get_kv_cache_config_builder_cls = get_kv_cache_config_builder_cls


def _honour_the_flag_on_cpus() -> None:
    """Retired when vLLM's own CPU platform stops ignoring the selected backend."""
    platform_choice = current_platform.get_attn_backend_cls

    def get_attn_backend_cls(selected: object, *args: Any, **kwargs: Any) -> str:
        if selected is backend_member():
            return BACKEND_CLASS
        return platform_choice(selected, *args, **kwargs)

    current_platform.get_attn_backend_cls = get_attn_backend_cls


def on_batch_order(runner: Any, hook: Callable[[Any, Any], bool]) -> None:
    """Call `hook(scheduler_output, batch)` once this model runner has ordered a real batch. If it
    returns true, the step runs its Python, and does not replay the decode graph.

    Retired when a worker can name its model runner's class, so that we can subclass it.
    """
    gather = runner.gather_batch_req_state

    @wraps(gather)
    def gather_batch_req_state(scheduler_output: Any, dummy_run: bool) -> tuple[Any, int | None]:
        batch, uniform_tokens = gather(scheduler_output, dummy_run)
        if batch is not None and hook(scheduler_output, batch):
            return batch._replace(decode_graph_eligible=False), None
        return batch, uniform_tokens

    runner.gather_batch_req_state = gather_batch_req_state


def on_layer_configs(runner: Any, hook: Callable[[Any], Any]) -> None:
    """Pass the model runner's description of its layers through `hook`, whoever asks for it.

    Retired when vLLM's estimate of the graphs' memory asks the worker, as the engine does.
    """
    describe = runner.get_kv_cache_layer_configs
    runner.get_kv_cache_layer_configs = wraps(describe)(lambda: hook(describe()))


def around_profile_run(runner: Any, context: Callable[[], Any]) -> None:
    """Run vLLM's memory profile inside `context()`, so that it counts what that allocates.

    Retired when an attention backend can declare its scratch memory.
    """
    profile_run = runner.profile_run

    @wraps(profile_run)
    def profile_run_inside(*args: Any, **kwargs: Any) -> None:
        with context():
            profile_run(*args, **kwargs)

    runner.profile_run = profile_run_inside
