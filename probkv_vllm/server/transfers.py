"""Refuses the `kv_transfer_params` that a connector could not take."""

from pydantic import ValidationError
from vllm.config import VllmConfig
from vllm.exceptions import VLLMValidationError
from vllm.sampling_params import SamplingParams

from probkv_vllm.engine.connectors import uses_nixl
from probkv_vllm.protocol.handoff import PARAMS, TransferParams


class Transfers:
    def __init__(self, config: VllmConfig) -> None:
        self._hands_off = uses_nixl(config)

    def check(self, params: SamplingParams) -> None:
        given = (params.extra_args or {}).get(PARAMS)
        if given is not None and not isinstance(given, dict):
            raise VLLMValidationError(f"{PARAMS} must be an object.", parameter=PARAMS)
        try:
            if given and self._hands_off:
                TransferParams.model_validate(given)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            where = ".".join(map(str, (PARAMS, *first["loc"])))
            why = first["msg"].removeprefix("Value error, ")
            raise VLLMValidationError(f"{where}: {why}.", parameter=PARAMS) from None
