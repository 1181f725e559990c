"""How a step's scored rows are laid out for the kernels."""

import torch

from probkv_vllm.cache.sums import ScoredRow, WindowSums
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol.orders import Score
from probkv_vllm.protocol.scratch import LANE_COLUMNS
from tests.cache.test_store import GEOMETRY


def rows_of(*lengths):
    options = Options(ratio=0.5)
    for row, length in enumerate(lengths):
        (eviction,) = plan(Ask(options=options), length + 1, 1, GEOMETRY).evictions
        yield ScoredRow(str(row), Score(eviction, length - 1), row, range(row, row + 1))


def begin(sums, *lengths):
    rows = list(rows_of(*lengths))
    return sums.begin(rows, lambda row: 0, len(rows))


def test_long_request_adds_to_its_sums_in_place_and_the_others_share_a_call():
    sums, lengths = WindowSums(GEOMETRY, torch.device("cpu")), (100, LANE_COLUMNS + 1, 200)
    steps = []
    for _ in range(2):
        steps.append(begin(sums, *lengths))
        for call in steps[-1]:
            call.sums.add_(1)
        sums.end_step(())
    assert [call.sums.shape[-1] for call in steps[0]] == [300, LANE_COLUMNS + 1]
    assert steps[0][1].sums is steps[1][1].sums
    assert [sums.pop(request).unique().tolist() for request in "012"] == [[2.0]] * 3


class Uploads(torch.overrides.TorchFunctionMode):
    """Stands in for VLLM_GPU_SYNC_CHECK: notes whether each copy to a device was pinned."""

    def __init__(self):
        super().__init__()
        self.pinned, self.copies = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.pin_memory:
            self.pinned.append(args[0].clone())
            return self.pinned[-1]
        result = function(*args, **(kwargs or {}))
        if function is torch.Tensor.to and args[0].is_cpu and result.is_meta:
            self.copies.append(any(args[0] is each for each in self.pinned))
        return result


def test_uploads_come_from_pinned_memory():
    with Uploads() as uploads:
        begin(WindowSums(GEOMETRY, torch.device("meta")), 100, 200)
    assert uploads.copies == [True, True]
