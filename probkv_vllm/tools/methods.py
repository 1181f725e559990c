"""Methods as the command line spells them: a preset, then overrides, as in `paper,seed=1`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from probkv_vllm.options import OptionError
from probkv_vllm.options.parse import UNSET, canonical, parse
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.errors import CommandError

# The options that say how much to evict. Methods are compared where the first one given is equal.
AMOUNTS = ("ratio", "budget", "max_entries")
_SET_BY_THE_TOOL = ("evict_at", "evict_after_message", "report")


class Amount(NamedTuple):
    option: str
    value: float

    def __str__(self) -> str:
        return f"{self.option} {self.value:g}"


@dataclass(frozen=True)
class Trial:
    """A method at one amount."""

    options: dict[str, Any]
    """Its `kv_compression` field."""

    @property
    def amount(self) -> Amount:
        return next(Amount(name, self.options[name]) for name in AMOUNTS if name in self.options)

    @property
    def method(self) -> str:
        names = sorted(self.options.keys() - {"preset", self.amount.option})
        values = (json.dumps(self.options[name]).strip('"').removesuffix(".0") for name in names)
        return ",".join([self.options["preset"], *map("{}={}".format, names, values)])

    def __str__(self) -> str:
        return f"{self.method} at {self.amount}"


class DefaultRatios(list[str]):
    """Ratios that the user did not ask for, so that a preset's own comes first."""


def trials(methods: Sequence[str], ratios: Sequence[str]) -> list[Trial]:
    """Each method at each ratio, or just once if it names its own amount.

    A preset's own ratio counts as named unless the user asked for ratios.
    """
    asked = bool(ratios) and not isinstance(ratios, DefaultRatios)
    listed = (ratio for word in ratios for ratio in word.split(",") if ratio)
    amounts = [_parsed({"ratio": ratio}, "--ratios") for ratio in listed]
    found = {}
    for spec in methods:
        own = _options(spec)
        if not asked and not own.keys() & AMOUNTS:
            own |= _preset_ratio(own["preset"])
        for amount in [{}] if own.keys() & AMOUNTS else amounts:
            trial = Trial(own | amount)
            if trial.options.get("ratio") == 0:
                raise CommandError("leave out the ratio 0: the full cache is always measured.")
            if trial.options[option := trial.amount.option] == UNSET:
                raise CommandError(f"in {spec!r}, {option} needs a number; got {UNSET}.")
            found[trial.method, trial.amount] = trial
    return list(found.values())


def method_name(spec: str) -> str:
    """The one spelling of a method that results go by."""
    return trials([spec], ["0.5"])[0].method


def trial_at(method: str, amount: Amount) -> Trial:
    """The trial that a saved result came from."""
    return trials([f"{method},{amount.option}={str(amount.value).removesuffix('.0')}"], [])[0]


def split_settings(spec: str) -> tuple[str, dict[str, str]]:
    """`head,name=value,...` as its head and its settings."""
    head, *parts = spec.rstrip(",").split(",")
    settings = {}
    for part in parts:
        name, equals, value = part.partition("=")
        if not equals:
            raise CommandError(
                f"in {spec!r}, expected name=value after the comma; got {part!r}. "
                "Separate list items with spaces."
            )
        if canonical(name) in settings:
            raise CommandError(f"in {spec!r}, {name} is given twice.")
        settings[canonical(name)] = value.strip()
    return head.strip(), settings


def _options(spec: str) -> dict[str, Any]:
    preset, settings = split_settings(spec)
    if "=" in preset or "preset" in settings:
        raise CommandError(f"a method begins with a preset, as in paper,seed=1; got {spec!r}.")
    for name in settings.keys() & _SET_BY_THE_TOOL:
        raise CommandError(f"in {spec!r}, leave out {name}: the command sets it.")
    return _parsed({"preset": preset, **settings}, preset)


def _preset_ratio(name: str) -> dict[str, Any]:
    values = PRESETS[name].values if name in PRESETS else {}
    return {"ratio": values["ratio"]} if "ratio" in values else {}


def _parsed(given: dict[str, str], where: str) -> dict[str, Any]:
    try:
        return parse(given, where) or {}
    except OptionError as error:
        raise CommandError(error) from None
