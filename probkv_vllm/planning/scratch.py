"""The attention sums that a worker holds outside vLLM's pool: a column for each scored entry.

The scheduler admits requests to scoring in *lanes*, and the worker sets aside what they can hold.
"""

LANE_COLUMNS = 1 << 15
"""For prefills, for decodes, and for decodes that overtake. A longer request scores alone."""

ROUND_BYTES = 1 << 28
"""The scratch memory of fused evictions. Those that need more take a further round of launches."""


def most_columns(max_model_len: int, step_tokens: int) -> int:
    """The lanes twice, as a step has sums of its own; the one long request; and a step's probes."""
    lanes = 2 * LANE_COLUMNS + LANE_COLUMNS // 2
    long = max_model_len if max_model_len > LANE_COLUMNS else 0
    return 2 * lanes + long + 3 * step_tokens
