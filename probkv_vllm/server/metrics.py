"""The `probkv:` metrics. They add up over several API servers."""

from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Any

from prometheus_client import Counter, Gauge, Histogram

from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import NEEDED
from probkv_vllm.proposals import installed
from probkv_vllm.protocol.frontend import EvictionStats, Gauges

_RATIOS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Metrics:
    def __init__(self) -> None:
        self._requests = Counter(
            "probkv:requests",
            "Requests that asked for compression, or fell under the server's default.",
            ("proposal", "outcome"),
        )
        for labels in product(installed(), ("applied", "not_applied")):
            self._requests.labels(*labels)
        # A refused request may have no valid proposal.
        self.refused = self._requests.labels("none", "refused")
        self._outcomes = Counter(
            "probkv:outcomes",
            "The same requests, less those refused, by preset and by the report's reason_code.",
            ("preset", "outcome", "reason_code"),
        )
        self._outcomes.labels("balanced", "applied", "none")
        self.expect_presets(PRESETS)
        self._needed = Counter(
            "probkv:when_needed",
            'Requests under when: "needed" that memory decided: left plain, or compressed.',
            ("outcome",),
        )
        for outcome in ("plain", "compressed"):
            self._needed.labels(outcome)
        self._saved = Gauge(
            "probkv:blocks_saved",
            "Blocks that running requests would hold beyond what they do, if not compressed.",
            ("engine",),
            multiprocess_mode="mostrecent",
        )
        self._saved.labels(0)
        self._evicted = Counter("probkv:entries_evicted", "Entries that evictions dropped.")
        self._kept = Counter("probkv:entries_kept", "Entries that evictions kept.")
        self._freed = Counter("probkv:blocks_freed", "Blocks that evictions gave back to the pool.")
        self._hits = Counter("probkv:packed_cache_hits", "Requests that reused a packed prefix.")
        self._ratio = Histogram("probkv:ratio", "Each request's achieved ratio.", buckets=_RATIOS)
        self._seconds = Histogram(
            "probkv:eviction_seconds", "The time of each eviction.", buckets=_SECONDS
        )

    def expect_presets(self, presets: Iterable[str]) -> None:
        """Prometheus sees no increase in a series that is born at 1, and one failure must alert."""
        for preset in presets:
            self._outcomes.labels(preset, "applied", ReasonCode.PROPOSAL_FAILED)

    def count_eviction(self, eviction: EvictionStats) -> None:
        self._evicted.inc(eviction["entries_evicted"])
        self._kept.inc(eviction["entries_kept"])
        self._freed.inc(eviction["blocks_freed"])
        self._seconds.observe(eviction["seconds"])

    def set_gauges(self, gauges: Gauges) -> None:
        self._saved.labels(gauges["engine"]).set(gauges["blocks_saved"])

    def count_request(self, report: dict[str, Any], preset: str) -> None:
        outcome = "applied" if report["applied"] else "not_applied"
        self._requests.labels(report["options"]["proposal"], outcome).inc()
        self._outcomes.labels(preset, outcome, report.get("reason_code", "none")).inc()
        if report.get("reason_code") == ReasonCode.ENOUGH_MEMORY:
            self._needed.labels("plain").inc()
        elif report["applied"] and report["options"]["when"] == NEEDED:
            self._needed.labels("compressed").inc()
        if report["applied"]:
            self._ratio.observe(report["ratio"])
        if report["reused"]:
            self._hits.inc()


@cache
def metrics() -> Metrics:
    """Registered on first use, so that a server without the flag shows none of them."""
    return Metrics()
