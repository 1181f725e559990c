"""What the benchmarks read from a server's /metrics."""

from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from probkv_vllm.tools.errors import CommandError

_CONFIG = "vllm:cache_config_info"
_USAGE = "vllm:kv_cache_usage_perc"
_TOTALS = {
    "running": "vllm:num_requests_running",
    "preemptions": "vllm:num_preemptions_total",
    "cached_tokens": "vllm:prompt_tokens_cached_total",
    "prefill_seconds": "vllm:request_prefill_time_seconds_sum",
    "eviction_seconds": "probkv:eviction_seconds_sum",
}


@dataclass(frozen=True)
class Pool:
    blocks: int
    """Those that requests can hold. vLLM keeps one more for itself."""
    block_size: int
    prefix_caching: bool


@dataclass(frozen=True)
class Scrape:
    """One reading, over all data-parallel engines. The fields after `running` only grow."""

    time: float
    pool: Pool
    usage: float
    running: float
    preemptions: float
    cached_tokens: float
    prefill_seconds: float
    eviction_seconds: float

    @classmethod
    def parse(cls, text: str, time: float) -> "Scrape":
        # Parsing every histogram would take processor time from the server that is being timed.
        names = (_CONFIG, _USAGE, *_TOTALS.values())
        wanted = "\n".join(line for line in text.splitlines() if line.startswith(names))
        samples = [s for family in text_string_to_metric_families(wanted) for s in family.samples]
        engines = [sample.labels for sample in samples if sample.name == _CONFIG]
        if not engines:
            raise CommandError(
                "the server's /metrics lacks vLLM's own. Start it without --disable-log-stats."
            )

        def total(name: str) -> float:
            return sum(sample.value for sample in samples if sample.name == name)

        config = engines[0]
        pool = Pool(
            blocks=int(config["num_gpu_blocks"]) - len(engines),
            block_size=int(config["block_size"]),
            prefix_caching=config["enable_prefix_caching"] == "True",
        )
        totals = {field: total(name) for field, name in _TOTALS.items()}
        return cls(time, pool, total(_USAGE) / len(engines), **totals)
