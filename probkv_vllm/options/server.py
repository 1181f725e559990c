"""The operator's default, presets and limits, and what they make of one request's field."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from pydantic import BaseModel, ConfigDict, ValidationError

from probkv_vllm.options.ask import Ask
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.checks import check_default_window
from probkv_vllm.options.errors import OptionError, nearest, shown
from probkv_vllm.options.parse import OFF, Overrides, canonical, parse
from probkv_vllm.options.presets import PRESETS, RESERVED
from probkv_vllm.options.resolve import flattened, require_preset, resolve
from probkv_vllm.options.schema import FIELD, Positive, Share

_WHERE = "--additional-config probkv"
_MAX_GLOBAL_ENTRIES = 1 << 22


class _Limits(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    max_ratio: Share | None = None
    max_window: Positive | None = None
    max_global_entries: Positive = _MAX_GLOBAL_ENTRIES
    max_reported_entries: Positive | None = None
    allow_oversized: bool = False
    allow_replay: bool = True


_ALLOWED = {
    "max_ratio": "from 0 to 1",
    "max_window": "an integer of at least 1",
    "max_global_entries": "an integer of at least 1",
    "max_reported_entries": "an integer of at least 1",
    "allow_oversized": "true or false",
    "allow_replay": "true or false",
}


@dataclass(frozen=True)
class ServerOptions:
    """The key `probkv` of vLLM's `--additional-config`."""

    default: Overrides | None = None
    presets: Mapping[str, Overrides] = field(default_factory=dict)
    max_ratio: float | None = None
    max_window: int | None = None
    max_global_entries: int = _MAX_GLOBAL_ENTRIES
    allow_oversized: bool = False
    allow_replay: bool = True
    max_reported_entries: int | None = None
    engine: Capabilities = field(default_factory=Capabilities)

    @classmethod
    def parse(cls, config: object) -> "ServerOptions":
        """Read the operator's options, and try each preset, so that a mistake stops the start."""
        given = _section(config, _WHERE)
        known = ("default", "presets", *_ALLOWED)
        for name in given.keys() - known:
            raise OptionError(
                f"{_WHERE} has no option {shown(name)}.{nearest(name, known)} "
                f"The options are {', '.join(known)}."
            )
        try:
            limits = _Limits.model_validate(given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            raise OptionError(
                f"{_WHERE}.{name} must be {_ALLOWED[name]}; got {shown(given[name])}."
            ) from None
        presets = {}
        for name, value in _section(given.get("presets"), f"{_WHERE}.presets").items():
            where = f"{_WHERE}.presets.{name}"
            if name in RESERVED:
                raise OptionError(f"{where} would replace a built-in preset; choose another name.")
            if not name or ":" in name:
                raise OptionError(f'{where} needs a name with no colon, for "NAME:preset".')
            presets[name] = parse(value, where) or {}
            require_preset(presets[name], PRESETS, where)
        default = parse(given.get("default"), f"{_WHERE}.default")
        return cls(None if default == OFF else default, presets, **dict(limits)).on(Capabilities())

    def on(self, engine: Capabilities) -> "ServerOptions":
        """These options on that engine. Raises if the default or a preset cannot run there."""
        server = replace(self, engine=engine)
        if self.default is not None and (ask := resolve(server, None, f"{_WHERE}.default")):
            check_default_window(ask.options, f"{_WHERE}.default")
        for name in self.presets:
            server._try_preset(name)
        return server

    @property
    def preset_names(self) -> list[str]:
        return list({**self.presets, **PRESETS})

    def has_preset(self, name: str) -> bool:
        return canonical(name) in self.preset_names

    def ask(
        self,
        value: object,
        model_preset: str | None = None,
        exact_prompt: bool = False,
        admit: Callable[[Ask], Ask] = lambda ask: ask,
    ) -> Ask | None:
        """What a request with this `kv_compression` gets; None if that is no compression.

        `model_preset` is the preset that the request chose with `"model": "NAME:preset"`,
        `exact_prompt` says that it wants its prompt's logprobs, and `admit` raises if the options
        do not suit its prompt.
        """
        own = _own_options(value, model_preset)
        if own is None and self.default is None:
            return None

        def attempt(server: ServerOptions, set_aside: str | None) -> Ask | None:
            ask = resolve(server, own, FIELD, exact_prompt=exact_prompt)
            return ask and admit(ask.model_copy(update={"set_aside": set_aside}))

        return self._setting_aside(own, attempt)

    def _setting_aside(
        self, own: Overrides | None, attempt: Callable[["ServerOptions", str | None], Ask | None]
    ) -> Ask | None:
        """A request is not refused over an option that it only inherited from the default."""
        try:
            return attempt(self, None)
        except OptionError as error:
            if own is None:
                raise
            default = flattened(self, self.default or {}, f"{_WHERE}.default")
            optional = [name for name in default if name not in {"ratio", "budget", *own}]
            for names in (*({name} for name in optional), {*optional}):
                rest = {name: value for name, value in default.items() if name not in names}
                note = f"The server's default {', '.join(sorted(names))} was left out: {error}"
                with suppress(OptionError):
                    if names and (ask := attempt(replace(self, default=rest), note)):
                        return ask
            raise

    def _try_preset(self, name: str) -> None:
        """It may leave the amount to the request."""
        own, where = {"preset": name}, f"{_WHERE}.presets.{name}"
        self._setting_aside(own, lambda server, _: resolve(server, own, where, needs_amount=False))


def _own_options(value: object, model_preset: str | None) -> Overrides | None:
    """What the request itself sets. None leaves it all to the server's default."""
    own = parse(value)
    if model_preset is None:
        return own
    own = {"preset": canonical(model_preset), **(own or {})}
    if own["preset"] != canonical(model_preset):
        raise OptionError(
            f"The model's name selects the preset {shown(model_preset)}, but "
            f"{FIELD}.preset is {shown(own['preset'])}. Give only one of them."
        )
    return own


def _section(value: object, where: str) -> Overrides:
    if not isinstance(value, Mapping | None):
        raise OptionError(f"{where} must be an object; got {shown(value)}.")
    return {canonical(str(key)): item for key, item in (value or {}).items() if item is not None}
