"""The memory that attention, scoring and probing take on a GPU, in one layer after another.

It is laid out by the step's tokens, however those are divided among requests.
"""

from torch import Tensor

# A window is only a few tiles of queries, too few to fill a GPU unless their entries are split.
# The number is fixed so that a sum's rounding does not depend on the rest of the batch.
SPLITS = 8


def scratch_bytes(tokens: int, one_query: Tensor) -> int:
    """`one_query` is [query heads, head_size]."""
    pairs = tokens * len(one_query)
    peaks_and_masses = 2 * SPLITS * pairs * 4
    # Probing and attention each keep the queries, rotated, and up to three numbers for each.
    rotated = tokens * one_query.nbytes + 3 * pairs * 4
    angles = tokens * one_query.shape[1] * 4
    # Up to three rotations may be held for the step, and making one takes twice its size.
    return max(peaks_and_masses, rotated) + 4 * angles
