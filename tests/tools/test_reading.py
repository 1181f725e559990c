import json
import math
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.reading import read_records

RECORDS = [{"prompt": "Caf\u00e9\u2028one"}, {"prompt": "two"}]
VALUES = st.sampled_from([None, False, -1.5e-30, -math.inf, '"\\\n🙂' * 9, [[1], {"b": []}]])
LINES = "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)


@pytest.mark.parametrize(
    "data",
    [
        LINES.encode(),
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        LINES.replace("\n", "\r\n").encode(),
        ("\n" + LINES.replace("\n", "\n \n\n") + "\n\n").encode(),
        LINES.replace("\n", "\n\ufeff").encode(),
        json.dumps(RECORDS, indent=2).encode(),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    ],
    ids=["plain", "bom", "utf16", "crlf", "blank", "joined", "array", "indented"],
)
def test_files_are_read_as_users_save_them(tmp_path, data):
    (tmp_path / "data").write_bytes(data)
    assert read_records(tmp_path / "data") == RECORDS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"a": 1}\r\n\r\n{"a": nope}', "line 3: not valid JSON"),
        (b'{"a": 1}\n{"a": 2\n{"a": 3}', "begins on line 2"),
        (b'{"a": 1}\n{"a": "caf\xe9"}', "line 2: not text in UTF-8"),
        (b'{"a": 1}\n7', "line 2: expected a JSON object"),
        (b"[" * 5000, "nested too deeply"),
        (b"\xef\xbb\xbf\n", "has no records"),
        (b'\n[{"a": 1},\n', "line 2: not valid JSON .the array never ends"),
        (b"[]", "has no records"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(tmp_path, data, message):
    (tmp_path / "data").write_bytes(data)
    with pytest.raises(CommandError, match=message):
        read_records(tmp_path / "data")


@given(st.lists(st.dictionaries(st.sampled_from("abc"), VALUES), min_size=1), st.integers(1, 9))
def test_a_record_may_be_cut_anywhere_by_a_chunk_s_end(tmp_path_factory, records, chunk):
    path = tmp_path_factory.getbasetemp() / "chunked"
    with mock.patch("probkv_vllm.tools.reading._CHUNK", chunk):
        path.write_text(json.dumps(records))
        assert read_records(path) == records
        path.write_text("\n\n".join(map(json.dumps, records)))
        lines = [record.where.rpartition(" ")[2] for record in read_records(path)]
        assert lines == [str(2 * number + 1) for number in range(len(records))]


def test_a_nested_record_knows_its_place(tmp_path):
    (tmp_path / "data").write_text('{"data": [\n{"text": "a"},\n{"txt": "b"}]}')
    second = read_records(tmp_path / "data")[0].records("data")[1]
    with pytest.raises(CommandError, match=r'line 1, data\[1\]: there is no "text"'):
        second.text("text")
