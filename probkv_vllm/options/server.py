"""The operator's default, presets and limits, and what they make of one request's field."""

from collections.abc import Mapping
from contextlib import suppress
from operator import itemgetter

from probkv_vllm.options.ask import Ask
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.errors import OptionError, shown, unknown
from probkv_vllm.options.merging import AMOUNTS, require_preset, spelt_out, without
from probkv_vllm.options.parse import COMPACT, OFF, UNSET, Overrides, canonical, parse, validated
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.resolve import Admit, resolve
from probkv_vllm.options.schema import FIELD, MAX_GENERATED_WINDOW, Options
from probkv_vllm.options.settings import Settings

_WHERE = "--additional-config probkv"
_FIRST: Admit = itemgetter(0)


class ServerOptions(Settings):
    """The key `probkv` of vLLM's `--additional-config`."""

    @classmethod
    def parse(cls, config: object) -> "ServerOptions":
        """Read the operator's options, and try each preset, so that a mistake stops the start."""
        given = _section(config, _WHERE)
        known = [name for name in cls.model_fields if name != "engine"]
        for name in given.keys() - known:
            raise unknown(name, known, _WHERE)
        presets = {}
        for name, value in _section(given.get("presets"), f"{_WHERE}.presets").items():
            where = f"{_WHERE}.presets.{name}"
            if not name or ":" in name:
                raise OptionError(f'{where} needs a name with no colon, for "NAME:preset".')
            presets[name] = parse(value, where) or {}
            require_preset(presets[name], PRESETS, where)
        default = parse(given.get("default"), f"{_WHERE}.default")
        given |= {"default": None if default == OFF else default, "presets": presets}
        return validated(cls, given, _WHERE).on(Capabilities())

    def on(self, engine: Capabilities) -> "ServerOptions":
        """These options on that engine. Raises if the default or a preset cannot run there."""
        server, where = self.model_copy(update={"engine": engine}), f"{_WHERE}.default"
        # As a request's own, a method that the default names has no way to step aside.
        alone = server.model_copy(update={"default": None})
        if self.default is not None and (ask := alone._resolve(self.default, where)):
            _check_window(_with_amount(ask, where).options, where)
        for name in self.presets:  # It may leave the amount to the request.
            server._resolve({"preset": name}, f"{_WHERE}.presets.{name}")
        return server

    def has_preset(self, name: str) -> bool:
        return canonical(name) in {*self.presets, *PRESETS}

    def ask(
        self,
        value: object,
        model_preset: str | None = None,
        exact_prompt: bool = False,
        admit: Admit = _FIRST,
    ) -> Ask | None:
        """What a request with this `kv_compression` gets; None if that is no compression.

        `model_preset` is the preset that the request chose with `"model": "NAME:preset"`, and
        `exact_prompt` says that it wants its prompt's logprobs.
        """
        own = parse(value, on=COMPACT if self.default is None and not model_preset else {})
        own = _with_preset(own, model_preset)
        if own is None and self.default is None:
            return None
        return self._resolve(
            own, FIELD, exact_prompt, lambda asks: admit([_with_amount(ask) for ask in asks])
        )

    def _resolve(
        self, own: Overrides | None, where: str, exact_prompt: bool = False, admit: Admit = _FIRST
    ) -> Ask | None:
        """A request is not refused over an option that it only inherited from the default."""
        try:
            return resolve(self, own, where, exact_prompt, admit)
        except OptionError as error:
            if own is None:
                raise
            default = spelt_out(self, self.default or {}, f"{_WHERE}.default")
            optional = [name for name in default if name not in {"ratio", "budget", *own}]
            for names in (*({name} for name in optional), {*optional}):
                # Only left out, `bits` would come back from the preset.
                rest = without(default, names) | dict.fromkeys(names & {"bits"}, UNSET)
                server = self.model_copy(update={"default": rest})
                text = f"The server's default {', '.join(sorted(names))} was left out: {error}"
                with suppress(OptionError):
                    if names and (ask := resolve(server, own, where, exact_prompt, admit)):
                        notes = (*ask.notes, Reason(ReasonCode.UNSUITED_OPTION, text))
                        return ask.model_copy(update={"notes": notes})
            if default and not AMOUNTS & spelt_out(self, own, where).keys():
                silent = resolve(self, None, where, exact_prompt, admit)
                if silent and silent.skipped:  # The default's own amount is what cannot apply.
                    return silent
            raise


def _check_window(options: Options, where: str) -> None:
    """Such a default would step aside for every request that may generate for long."""
    gap, most = (options.max_entries or 0) - (options.evict_to or 0), MAX_GENERATED_WINDOW
    if min(options.scored_queries or 0, gap) > most:
        raise OptionError(f"{where}.window may be at most {most} with max_entries.")


def _with_amount(ask: Ask, where: str = FIELD) -> Ask:
    if not any(getattr(ask.options, name) for name in AMOUNTS):
        raise OptionError(
            f'{where} needs one of ratio, budget and max_entries, as in {{"ratio": 0.5}}, '
            "or the preset compact."
        )
    return ask


def _with_preset(own: Overrides | None, model_preset: str | None) -> Overrides | None:
    """What the request itself sets. None leaves it all to the server's default."""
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
