import json

import pytest

from probkv_vllm.tools.logs.log import Log

CHAT = {"messages": [{"role": "user", "content": "Hi"}]}


def labelled(tmp_path, record, *by):
    (tmp_path / "log").write_text(json.dumps(record))
    (request,) = Log(tmp_path / "log", by)
    return request


@pytest.mark.parametrize(
    ("name", "record"),
    [
        ("team", CHAT | {"team": "red"}),
        (" Team", CHAT | {"TEAM": "red"}),
        ("team", {"team": "red", "body": CHAT | {"team": "blue"}}),
        ("team", {"team": None, "body": CHAT | {"team": "red"}}),
        ("team", {"body": CHAT | {"metadata": {"team": "red"}}}),
        ("metadata.key.team", CHAT | {"Metadata": json.dumps({"Key": {"team": "red"}})}),
        ("app.team.name", CHAT | {"attributes": {"app.team": {"name": "red"}}}),
    ],
)
def test_a_label_is_found_wherever_it_was_logged(tmp_path, name, record):
    assert labelled(tmp_path, record, name).labels == ("red",)


def test_each_name_gives_one_text_that_does_not_tell_requests_apart(tmp_path):
    record = CHAT | {"tier": 0, "tags": ["é"], "user": "ann"}
    request = labelled(tmp_path, record, "tier", "team", "tags", "user.id")
    assert request.labels == ("0", "", '["é"]', "")
    assert request == labelled(tmp_path, record)
