"""The attention sums that a worker holds outside vLLM's pool: a column for each scored entry.

The scheduler admits requests to scoring in *lanes*, and the worker sets aside what they can hold.
"""

LANE_COLUMNS = 1 << 15
"""The width of the prefills' lane. A longer request scores alone."""

DECODE_LANES = 4
"""Under `max_entries` most of a batch scores at once, and a decode without a turn stands still."""

LANE_REQUESTS = 256
"""The most decodes in their lanes."""

OVERTAKING = 8
"""Short decodes may pass long ones, in this many times fewer columns and requests."""

SCORED_DECODES = LANE_REQUESTS + LANE_REQUESTS // OVERTAKING

ROUND_BYTES = 1 << 28
"""The scratch memory of fused evictions. Those that need more take a further round of launches."""


def most_columns(max_model_len: int, step_tokens: int) -> int:
    """The prefills' lane twice, as a step has sums of its own; the decodes', which a GPU adds to
    in place; the one long request; and a step's probes."""
    decodes = DECODE_LANES * LANE_COLUMNS
    long = max_model_len if max_model_len > LANE_COLUMNS else 0
    return 2 * LANE_COLUMNS + decodes + decodes // OVERTAKING + long + 3 * step_tokens
