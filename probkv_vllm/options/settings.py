"""The operator's limits, default and presets, and the engine that they run on."""

from typing import Annotated

from pydantic import Field

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import Flag, Group, Positive, Share

Route = Annotated[str, Field(pattern="^/.*[^/]$")]
Routes = Annotated[tuple[Route, ...], 'a list of paths, as in ["/tokenize"]']


class Settings(Group):
    default: Overrides | None = None
    presets: dict[str, Overrides] = Field(default_factory=dict)
    max_ratio: Share | None = None
    max_window: Positive | None = None
    max_global_entries: Positive = 1 << 22
    max_reported_entries: Positive | None = None
    allow_oversized: Flag = False
    allow_replay: Flag = True
    open_routes: Routes = ()
    engine: Capabilities = Capabilities()
    """Not the operator's to set."""
