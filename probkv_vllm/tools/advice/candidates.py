"""Has a running server treat one request as it would under a default that it does not have.

A ratio that the operator chose differs from a request's own in three ways: the eviction point is
`"auto"`, little is not worth evicting, and what cannot run is served plain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from probkv_vllm.options import FIELD, Ask, Options, ServerOptions
from probkv_vllm.options.parse import UNSET
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.schema import AUTO, LEAST_EVICTED
from probkv_vllm.tools.client import Client, Compression, Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import Trial

Send = Callable[[Compression], Json]
"""Sends one request with this `kv_compression`, and returns its choice."""

_LONGER_THAN_ANY_PROMPT = 1 << 30


@dataclass(frozen=True)
class Candidate:
    name: str
    default: Json
    """What the operator would write."""
    resolved: Json
    """What the server makes of it, which may change with its version."""

    @classmethod
    def on(cls, client: Client, trial: Trial) -> "Candidate":
        """The segment depends on the server's flags, so the default names the one measured."""
        try:
            probe = client.generate(client.encode("a b"), _alone(trial.options), max_tokens=1)
        except Refusal as error:
            raise CommandError(f"{trial}: {error}") from None
        resolved = require_report(probe.report)["options"]
        segment = {"segment": resolved["segment"]} if resolved["segment"] else {}
        default = {"preset": trial.options["preset"]} | trial.options | segment
        return cls(str(trial), default, resolved)

    def serve(self, send: Send) -> Json:
        own = _alone(self.default)
        # A prompt that does not fit with its tail left whole is evicted to its end.
        attempts = [own | {"evict_at": AUTO}, own] if self._ask.options.evict_at == AUTO else [own]
        for options in attempts:
            try:
                choice = send(options)
                if self._is_too_little(require_report(choice.get(FIELD))):
                    return send(options | {"min_prompt_tokens": _LONGER_THAN_ANY_PROMPT})
            except Refusal:
                continue
            return choice
        return send(False)

    @cached_property
    def _ask(self) -> Ask:
        """By the server's own rules."""
        named = {"proposal": self.resolved["proposal"], "segment": self.resolved["segment"]}
        ask = ServerOptions(self.default | named).ask(None)
        assert ask, "a trial always has an amount"
        return ask

    def _is_too_little(self, report: Json) -> bool:
        little = report["applied"] and report["tokens"] - report["start"] < LEAST_EVICTED
        return little and self._ask.guarded and "max_entries" not in self.default


def check(trial: Trial) -> None:
    """Refuse what a request cannot ask for in the way that a default does."""
    if (preset := trial.options["preset"]) not in PRESETS:
        raise CommandError(f"spell {preset} as a built-in preset and options: balanced,seed=1.")
    if "max_entries" in trial.options and trial.amount.option != "max_entries":
        raise CommandError(f"{trial}: give max_entries or {trial.amount.option}, not both.")
    for name in trial.options.keys() & {"keep_first", "keep_last"}:
        raise CommandError(f"{trial}: leave out {name}, which only a default shrinks to fit.")


def _alone(options: Json) -> Json:
    """With nothing inherited from the default that the server has now."""
    inherited = Options.model_fields.keys() - PRESETS[options["preset"]].keys()
    return dict.fromkeys(sorted(inherited), UNSET) | options
