"""Has a running server treat one request as it would under a default that it does not have.

Where the operator chose the amount, two options are filled in, and what cannot run is served plain.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from probkv_vllm.options import FIELD, Ask, Options, ServerOptions
from probkv_vllm.options.parse import UNSET
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import AUTO, Amount, EvictionSpec
from probkv_vllm.tools.client import Client, Compression, Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import Trial

Send = Callable[[Compression], Json]
"""Sends one request with this `kv_compression`, and returns its choice."""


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
        options = _alone(trial.options) | {"evict_at": -1}  # The point is the default's to choose.
        try:
            probe = client.generate(client.encode("a b"), options, max_tokens=1)
        except Refusal as error:
            raise Refusal(f"{trial}: {error}") from None
        resolved = require_report(probe.report)["options"]
        segment = {"segment": resolved["segment"]} if resolved["segment"] else {}
        default = {"preset": trial.options["preset"]} | trial.options | segment
        return cls(str(trial), default, resolved)

    def serve(self, send: Send) -> Json:
        for filled in self._filled:
            with suppress(Refusal):
                choice = send(_alone(self.default) | filled)
                if not self._loses_its_probes(require_report(choice.get(FIELD))):
                    return choice
        return send(False)

    @cached_property
    def _filled(self) -> list[Json]:
        """By the server's own rules. The later ones are for a prompt that would not fit."""
        named = {"proposal": self.resolved["proposal"], "segment": self.resolved["segment"]}
        asks: list[Ask] = []

        def note(choices: list[Ask]) -> Ask:
            asks.extend(choices)
            return choices[0]

        ServerOptions(default=self.default | named).ask(None, admit=note)
        guard = {"min_evictable_tokens": asks[0].options.min_evictable_tokens}
        return [
            guard | ({"evict_at": AUTO} if ask.options.evict_at == AUTO else {}) for ask in asks
        ]

    def _loses_its_probes(self, report: Json) -> bool:
        """A default steps aside before that."""
        probes = EvictionSpec(proposal=report["options"]["proposal"]).probes
        changed = report.get("reason_code") == ReasonCode.METHOD_CHANGED
        return changed and not probes and "max_entries" not in self.default


def accepted(
    client: Client, trials: Sequence[Trial], optional: bool
) -> tuple[list[Candidate], list[str]]:
    """With a note for each `optional` trial that the server refuses, unless it refuses all."""
    found, refusals = [], []
    for trial in trials:
        try:
            found.append(Candidate.on(client, trial))
        except Refusal as error:
            refusals.append(error)
    if refusals and not (optional and found):
        raise refusals[0]
    return found, [f"Not tried, as the server refuses {error}" for error in refusals]


def check(trial: Trial) -> None:
    """Refuse what a request cannot ask for in the way that a default does."""
    if (preset := trial.options["preset"]) not in PRESETS:
        raise CommandError(f"spell {preset} as a built-in preset and options: balanced,seed=1.")
    if "max_entries" in trial.options and trial.amount.option != "max_entries":
        raise CommandError(f"{trial}: give max_entries or {trial.amount.option}, not both.")


def over(default: Json, options: Json) -> Json:
    """A preset that does what `options` would as a default, although the server has another."""
    needed = default.keys() - Amount.model_fields.keys()  # An amount is never partly inherited.
    return options | {name: UNSET for name in _alone(options) if name in needed - options.keys()}


def _alone(options: Json) -> Json:
    """With nothing inherited from the default that the server has now."""
    inherited = Options.model_fields.keys() - PRESETS[options["preset"]].values.keys()
    return dict.fromkeys(sorted(inherited), UNSET) | options
