"""For models in which an image's tokens all see each other, such as Gemma 3."""

import numpy as np
from torch import Tensor
from vllm.v1.attention.backend import CommonAttentionMetadata

from probkv_vllm.cache.arena import upload


def image_spans(step: CommonAttentionMetadata) -> Tensor | None:
    """`Batch.spans`, or None if none of the step's tokens lies in such an image."""
    images = {row: each for row, each in (step.mm_req_doc_ranges or {}).items() if each}
    if not images:
        return None
    starts, lengths = step.query_start_loc_cpu.tolist(), step.seq_lens_cpu_upper_bound.tolist()
    spans = np.zeros((step.num_actual_tokens, 2), dtype=np.int32)
    for row, ranges in images.items():
        tokens = spans[starts[row] : starts[row + 1]]
        positions = np.arange(lengths[row] - len(tokens), lengths[row])
        for first, last in ranges:
            tokens[(first <= positions) & (positions <= last)] = first, min(last + 1, lengths[row])
    return upload(spans, step.seq_lens.device) if spans.any() else None
