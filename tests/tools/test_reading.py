import json
import tracemalloc
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.reading import read_records, read_text
from probkv_vllm.tools.records import Text

RECORDS = [{"prompt": "Caf\u00e9\u2028one"}, {"prompt": "two"}]
SCALARS = [None, False, -1.5e-30, 1.0, 2**64, '"\\\n🙂' * 9, "\\", "\\ud83d", '": NaN, \ufeff']
VALUES = st.sampled_from([*SCALARS, [[1], {"b": []}]])
LINES = "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)


def read(path):
    return [record.fields for record in read_records(path)]


@pytest.mark.parametrize(
    "data",
    [
        LINES.encode(),
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        LINES.encode("utf-32"),
        LINES.replace("\n", "\ufeff").encode() + b"\x1a",
        LINES.replace("\n", "\r\n").encode(),
        ("\n" + LINES.replace("\n", "\n \n\n") + "\n\n").encode(),
        LINES.replace("\n", "\n\ufeff").encode(),
        json.dumps(RECORDS, indent=2).encode(),
        ("[" + LINES.replace("\n", ",") + ",\n]").encode(),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    ],
    ids=[
        "plain",
        "bom",
        "utf16",
        "utf32",
        "dos",
        "crlf",
        "blank",
        "joined",
        "array",
        "comma",
        "indented",
    ],
)
def test_files_are_read_as_users_save_them(tmp_path, data):
    (tmp_path / "data").write_bytes(data)
    assert read(tmp_path / "data") == RECORDS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"a": 1}\r\n\r\n{"a": nope}', "line 3: not valid JSON"),
        (b'{"a": 1}\n{"a": 2\n{"a": 3}', "begins on line 2"),
        (b'{"a": 1}\n{"a": "caf\xe9"}', "line 2: not text in UTF-8"),
        (b'{"a": 1}\n7', "line 2: expected a JSON object"),
        pytest.param(b"[" * 500_000, "nested too deeply", id="deep"),
        (b'[{"a": 1}, {"a": 2}, {"a": nope}]', "line 1: not valid JSON .* line 1, record 3"),
        pytest.param(b'{"data": [' + b"{}," * 600 + b"{x", r"line 1, data\[600\]", id="page"),
        (b'{"a": "cut\n{"a": "NaN"}', "line 1: not valid JSON"),
        (b'{"a": 1e99999999999999999999}', "line 1: not valid JSON"),
        (b'{"a": 1}\n\n\0', "line 3: not text in UTF-8"),
        (b"\xef\xbb\xbf\n", "has no records"),
        (b'\n[{"a": 1},\n', "not valid JSON .premature EOF.* begins on line 2"),
        (b"[]", "has no records"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(tmp_path, data, message):
    (tmp_path / "data").write_bytes(data)
    with pytest.raises(CommandError, match=message):
        read(tmp_path / "data")


@given(st.lists(st.dictionaries(st.sampled_from("abc"), VALUES), min_size=1), st.integers(1, 9))
def test_a_record_may_be_cut_anywhere_by_a_chunk_s_end(tmp_path_factory, records, chunk):
    path = tmp_path_factory.getbasetemp() / "chunked"
    with mock.patch("probkv_vllm.tools.reading._CHUNK", chunk):
        path.write_text(json.dumps(records))
        assert json.dumps(read(path)) == json.dumps(records)
        path.write_text("\n\n".join(map(json.dumps, records)))
        lines = [record.where.rpartition(" ")[2] for record in read_records(path)]
        assert lines == [str(2 * number + 1) for number in range(len(records))]


def test_a_nested_record_knows_its_place(tmp_path):
    (tmp_path / "data").write_text('{"data": [\n{"text": "a"},\n{"txt": "b"}]}')
    second = next(read_records(tmp_path / "data")).rows("data")[1]
    with pytest.raises(CommandError, match=r'line 1, data\[1\]: there is no "text"'):
        second.read(Text, "text")


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("[NaN, Infinity,-Infinity]", [None] * 3),
        pytest.param("-" + "9" * 5000, None, id="endless"),
        (r'"\ud83d\u0041 \uDE00 \uD83D\ude00"', "\ufffdA \ufffd 😀"),
    ],
)
def test_what_json_has_no_value_for_does_not_stop_the_file(tmp_path, written, value):
    (tmp_path / "data").write_text(f'{{"a": {written}}}')
    assert read(tmp_path / "data") == [{"a": value}]


@pytest.mark.parametrize(
    ("layout", "separator"), [("%s", "\n"), ("[%s]", ","), ('{"meta": {}, "Data": [%s]}', ",")]
)
def test_a_file_is_never_held_whole(tmp_path, monkeypatch, layout, separator):
    monkeypatch.setattr("probkv_vllm.tools.reading._CHUNK", 1 << 14)
    (tmp_path / "data").write_text(layout % separator.join([f'{{"a": "{"x" * 999}"}}'] * 8000))
    tracemalloc.start()
    count = sum("a" in record.fields for record in read_records(tmp_path / "data"))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 8000
    assert peak < 2 << 20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_text_is_read_as_it_was_saved(tmp_path, encoding):
    (tmp_path / "data").write_bytes("Café\r\n🙂".encode(encoding))
    assert read_text(tmp_path / "data") == "Café\n🙂"
