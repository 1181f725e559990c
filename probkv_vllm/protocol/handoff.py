"""What a prefiller tells a decoder in `kv_transfer_params`. A client can write any of it."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from probkv_vllm.protocol.answers import ArenaSummary

PARAMS = "kv_transfer_params"
PACKED = "probkv"
"""In those parameters: a `Packed`."""

_Count = Annotated[int, Field(ge=0, lt=2**31)]
_Name = Annotated[str, Field(min_length=1, max_length=1024)]
_Ranks = Annotated[int, Field(ge=1, le=1024)]
_Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)


class PackedArena(_Strict):
    blocks: list[_Count]
    kept_per_head: list[list[_Count]]
    samples: Annotated[int, Field(ge=0, lt=2**53)] | None = None
    failure: str | None = None

    @property
    def summary(self) -> ArenaSummary:
        return ArenaSummary(self.kept_per_head, self.samples, failure=self.failure)


class Packed(_Strict):
    """The compressed group's blocks on the prefiller. NIXL's own list for that group is left empty,
    so that a proxy which drops this cannot have arenas read as plain blocks."""

    evictions: Annotated[_Count, Field(ge=1)]
    head: list[_Count]
    arenas: list[PackedArena]
    tail: list[_Count]
    reused: bool
    reused_tokens: _Count
    seal: str = ""
    """A digest of the rest, the prompt and the plan. It finds mistakes, and is no signature."""


class TransferParams(_Strict):
    """The fields that vLLM's NIXL connector reads, in an engine that a bad one would stop."""

    do_remote_decode: bool | None = None
    do_remote_prefill: bool | None = None
    remote_block_ids: list[list[_Count]] | None = None
    remote_engine_id: _Name | None = None
    remote_request_id: _Name | None = None
    remote_host: _Name | None = None
    remote_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    remote_num_tokens: _Count | None = None
    remote_block_size: _Count | None = None
    remote_blocks_expiry_time: _Seconds | None = None
    remote_lease_extension: _Seconds | None = None
    remote_registration_generation: _Count = 0
    tp_size: _Ranks = 1
    dcp_size: _Ranks = 1
    pp_size: _Ranks = 1
    probkv: Packed | None = None

    @model_validator(mode="after")
    def _has_one_role(self) -> Self:
        source = ["block_ids", "engine_id", "request_id", "host", "port"]
        missing = [f"remote_{name}" for name in source if not getattr(self, f"remote_{name}")]
        if self.do_remote_prefill and missing:
            raise ValueError(f"do_remote_prefill needs {', '.join(missing)}")
        if self.do_remote_decode and (self.do_remote_prefill or self.remote_block_ids):
            raise ValueError("do_remote_decode goes without do_remote_prefill and remote_block_ids")
        return self
