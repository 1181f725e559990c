import json
import tracemalloc
from collections import Counter
from itertools import count

import pytest

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.log import Log
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.logs.sampling import sample

# A hundred documents with three questions each, far apart.
LOG = [Request.of(f"Document {number % 100}.", f"Question {number}?") for number in range(300)]


def test_questions_on_a_document_are_drawn_together_and_in_order():
    drawn = sample(LOG, 30, seed=0)
    positions = [each.position for each in drawn]
    assert positions == sorted(positions)
    assert all(each.request is LOG[each.position] for each in drawn)
    assert all(each.group == each.position % 100 for each in drawn)
    assert set(Counter(each.group for each in drawn).values()) == {3}


def test_a_larger_sample_contains_a_smaller_one():
    small, large, other = (
        {each.position for each in sample(LOG, size, seed)}
        for size, seed in ((31, 0), (60, 0), (31, 1))
    )
    assert other != small < large


def test_an_opening_that_half_of_the_log_has_gets_half_of_the_sample():
    log = [Request.of(str(number) if number % 2 else "Hi") for number in range(8000)]
    drawn = sample(log, 1000, seed=0)
    assert 400 < sum(each.request.context == "Hi" for each in drawn) < 600


def test_a_long_chat_is_one_group_but_requests_after_the_same_examples_are_many():
    turns = [{"role": ("user", "assistant")[n % 2], "content": str(n)} for n in range(80)]
    chat = [Request(turns[:end]) for end in range(1, 80, 2)]
    few_shot = [Request([*turns[:4], turn]) for turn in turns[::2]]
    assert {each.group for each in sample(chat, 40, 0)} == {0}
    assert {each.group for each in sample(few_shot, 40, 0)} == {0, 8, 16, 24, 32}


def test_a_rare_kind_is_drawn_as_fully_as_a_common_one_and_weighs_less():
    log = [Request.of(str(number)) for number in range(1000)]
    drawn = sample(log, 50, 0, lambda request: "rare" if request.context[-1] == "7" else "common")
    assert Counter((each.kind, each.weight) for each in drawn) == {
        ("rare", 2): 50,
        ("common", 18): 50,
    }
    unsplit = {each.position for each in sample(log, 50, 0)}
    assert unsplit == {each.position for each in sorted(drawn)[:50]}


def test_a_field_with_too_many_values_is_refused_at_once():
    endless = (Request.of(str(number)) for number in count())
    with pytest.raises(CommandError, match="over 32 kinds"):
        sample(endless, 50, 0, lambda request: request.context)


@pytest.mark.parametrize("layout", ["{}\n", "[{}]"])
def test_memory_does_not_grow_with_the_log(tmp_path, layout):
    records = (json.dumps({"prompt": f"{number} " + "x" * 20_000}) for number in range(1500))
    (tmp_path / "log").write_text(layout.format(("," if "[" in layout else "\n").join(records)))
    tracemalloc.start()
    drawn = sample(Log(tmp_path / "log"), 20, seed=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert max(each.position for each in drawn) > 1000
    assert peak < (tmp_path / "log").stat().st_size / 3
