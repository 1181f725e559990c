from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.options import ServerOptions
from probkv_vllm.tools.logs.kinds import kind, shape
from probkv_vllm.tools.logs.request import Request

LONG = "word " * 400


def request(*turns, **fields):
    return Request([{"role": role, "content": text} for role, text in turns], fields)


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        (request(("user", LONG), tools=[{}]), "tools"),
        (request(("user", "Hi"), ("assistant", ""), ("tool", "Rain")), "tools"),
        (request(("user", LONG), ("assistant", "Read."), ("user", "Who?")), "documents"),
        (request(("user", "Hi"), ("assistant", LONG), ("user", "Why?")), "chat"),
        (request(("system", LONG), ("user", "Hi")), "short"),
    ],
)
def test_a_request_has_the_first_shape_that_fits(asked, expected):
    assert shape(asked) == expected


@pytest.mark.parametrize(
    ("by", "labels", "expected"),
    [
        (["team", "shape"], (" Site Search ",), "site_search_short"),
        (["team"], ("",), "no_team"),
        ([], (), "all"),
    ],
)
def test_a_kind_is_named_by_its_fields(by, labels, expected):
    assert kind(replace(Request.of("Hi"), labels=labels), by) == expected


@given(st.text())
def test_any_kind_can_name_a_preset(label):
    name = "for_" + kind(replace(Request.of("Hi"), labels=(label,)), ["team"])
    assert list(ServerOptions.parse({"presets": {name: 0.5}}).presets) == [name]
    assert "\x1b" not in name and "\n" not in name
