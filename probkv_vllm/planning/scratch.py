"""The attention sums that a worker holds outside vLLM's pool: a column for each scored entry."""

LANE_COLUMNS = 1 << 15


def most_columns(max_model_len: int) -> int:
    """Both lanes full, and in each the one request that went over; twice, for a step's own sums."""
    return 2 * 2 * (LANE_COLUMNS + max_model_len)
