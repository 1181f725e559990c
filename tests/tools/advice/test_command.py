import json
import random
import re
import shutil
from html.parser import HTMLParser

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.cli import main
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.advice.answers import ANSWERS
from probkv_vllm.tools.advice.page import differences

MARKUP = "</div><script>alert(1)</script>{{ 7*7 }} &lt;"
FLAGS = ["--methods", "balanced,segment=256", "--ratios", "0.5", "--answer-tokens", "6"]
SETTING = "balanced,segment=256 at ratio 0.5"


def chat(text, **fields):
    return {"messages": [{"role": "user", "content": text}], **fields}


def document(seed):
    return "".join(random.Random(seed).choices("abcdefgh ", k=560)) + MARKUP


def advise(server, folder, *flags):
    words = [folder / "log.jsonl", "--url", server.url, "--output", folder, *FLAGS, *flags]
    return main(["advise", *map(str, words)])


def advice(folder):
    return json.loads((folder / "advice.json").read_text())


def write_log(folder, records):
    (folder / "log.jsonl").write_text("\n".join(map(json.dumps, records)))


@pytest.fixture(scope="module")
def finished(default_server, tmp_path_factory):
    """Twelve documents and twelve short chats, and two records that cannot be replayed."""
    folder = tmp_path_factory.mktemp("advice")
    records = [chat(document(n) if n % 2 else f"Hi {n}", max_tokens=4) for n in range(23)]
    records += [{"model": "m", "prompt": document(23)}, {"url": "/v1/embeddings"}, chat("a" * 9000)]
    write_log(folder, records)
    assert advise(default_server, folder, "--tolerance", "90%") == 0
    return folder


@pytest.fixture
def copy(finished, tmp_path, monkeypatch):
    monkeypatch.setattr("probkv_vllm.tools.advice.command.page", lambda *_: "")
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_log_becomes_a_recommendation(finished):
    found = advice(finished)
    (outcome,) = found["outcomes"]
    assert (found["format"], found["version"], found["requests"]) == ("probkv-advice", 1, 24)
    assert found["verdict"]["setting"] == SETTING
    assert "default: {preset: balanced, segment: 256, ratio: 0.5}" in found["verdict"]["config"]
    assert (outcome["left_alone"][0], outcome["reasons"]) == (0.5, {"short_prompt": 12})
    # Of a document's 42 blocks, 16 become 9. A short chat has 2.
    assert outcome["memory_saved"][0] == pytest.approx(7 / 44, abs=0.01)
    assert 0.5 <= outcome["same"][0] < found["rerun"]["same"][0] == 1
    for note in ("for embeddings: 1", "even plain: 1. The first: request 25"):
        assert note in " ".join(found["notes"])


def test_compact_is_ranked_by_its_bytes_although_it_evicts_less(default_server, copy, capsys):
    methods = ["--methods", "balanced,segment=256", "compact,segment=320,ratio=0.25"]
    assert advise(default_server, copy, *methods, "--tolerance", "90%") == 0

    first, second = advice(copy)["outcomes"]
    assert (first["setting"], second["setting"]) == ("compact,segment=320 at ratio 0.25", SETTING)
    assert first["memory_saved"][0] > second["memory_saved"][0]
    verdict = advice(copy)["verdict"]
    assert verdict["setting"] == first["setting"] and verdict["config"] in capsys.readouterr().out
    config = yaml.safe_load(verdict["config"])["additional-config"]["probkv"]
    served = ServerOptions.parse(config).ask(None).options
    assert (served.ratio, served.bits, served.segment) == (0.25, 4, 320)


def test_unasked_it_tries_compact_first_at_its_own_ratio(default_server, copy):
    write_log(copy, [chat("Hi")])
    (copy / "answers.jsonl").unlink()
    words = [copy / "log.jsonl", "--url", default_server.url, "--output", copy]
    assert main(["advise", *map(str, words), "--answer-tokens=1"]) == 0

    compact, *others = (outcome["default"] for outcome in advice(copy)["outcomes"])
    assert (compact["preset"], compact["ratio"]) == ("compact", PRESETS["compact"].values["ratio"])
    assert [other["preset"] for other in others] == ["balanced"] * 3 + ["documents"] * 3


def test_the_page_stands_alone_and_shows_users_text_as_text(finished):
    class Page(HTMLParser):
        tags, addresses, text = set(), [], ""

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)
            self.addresses += [value for name, value in attributes if name in ("src", "href")]

        def handle_data(self, data):
            self.text += data

    page = Page()
    page.feed((finished / "advice.html").read_text())
    assert MARKUP in page.text
    assert advice(finished)["verdict"]["config"] in page.text
    assert page.tags & {"script", "del", "ins"} == {"del", "ins"}
    assert [address[:15] for address in page.addresses] == ["data:image/png;"]


@given(*[st.text("ab 北<\n")] * 2)
def test_marking_differences_loses_nothing(one, other):
    left, right = differences(one, other)
    assert ["".join(text for text, _ in side) for side in (left, right)] == [one, other]
    assert [span for span in left if not span.differs] == [s for s in right if not s.differs]
    assert any(span.differs for span in left + right) == (one != other)


def test_a_torn_run_resumes_and_another_tolerance_replays_nothing(default_server, copy, capsys):
    path, before = copy / "answers.jsonl", advice(copy)
    path.write_bytes(path.read_bytes()[:-20])
    assert advise(default_server, copy, "--tolerance", "0.01") == 0
    shown = capsys.readouterr()
    assert "2 of 25 requests to replay" in shown.err  # The other is the one that was refused.
    assert len(ANSWERS.read(path)[1]) == 24 * 3
    assert advice(copy)["outcomes"] == before["outcomes"]
    assert "Compression does not pay here" in shown.out


def test_answers_saved_before_some_fields_were_added_still_open(default_server, copy, capsys):
    path, before = copy / "answers.jsonl", advice(copy)
    added = r',"(min_evictable_tokens|max_protected|bits|memory_ratio)":([\d.]+|null)'
    older, removed = re.subn(added, "", path.read_text())
    path.write_text(older)
    assert removed and advise(default_server, copy) == 0
    assert "1 of 25 requests to replay" in capsys.readouterr().err
    assert advice(copy)["outcomes"] == before["outcomes"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("log.jsonl", "Hi 2", "Bye", "another log"),
        ("answers.jsonl", '"max_weight":4.0', '"max_weight":2.0', "with other options"),
        ("answers.jsonl", '"version":1', '"version":2', "the format is version 2"),
    ],
)
def test_other_answers_are_not_mixed_in(default_server, copy, capsys, name, old, new, message):
    (copy / name).write_text((copy / name).read_text().replace(old, new))
    assert advise(default_server, copy) == 1
    assert message in capsys.readouterr().err


def test_short_chats_get_no_recommendation(default_server, copy):
    write_log(copy, [chat(f"Hi {n}") for n in range(20)])
    (copy / "answers.jsonl").unlink()
    assert advise(default_server, copy, "--answer-tokens", 1) == 0
    assert advice(copy)["verdict"]["kind"] == "does_not_pay"
    assert advice(copy)["outcomes"][0]["memory_saved"] == [0, 0, 0]
    assert "cut short by --answer-tokens" in advice(copy)["notes"][-1]


def test_tool_calls_are_compared_and_a_system_prompt_stays_whole(server, copy):
    """The model is random, so a grammar writes its call."""
    schema = {"type": "object", "properties": {"on": {"type": "boolean"}}}
    call = '<tool_call>{"name": "lamp", "arguments": {"on": true}}</tool_call>'
    forced = {"tools": [{"name": "lamp", "input_schema": schema}]}
    forced |= {"structured_outputs": {"choice": [call]}}
    write_log(copy, [chat(document(0) * 2, system="Be brief. " * 10, **forced)])
    (copy / "answers.jsonl").unlink()
    assert advise(server, copy, "--answer-tokens", 90) == 0
    plain, _, packed = ANSWERS.read(copy / "answers.jsonl")[1]
    assert [call.name for call in plain.calls] == ["lamp"]
    assert packed.report["start"] > 100 + len(json.dumps(schema))
    assert advice(copy)["rerun"]["calls_kept"][0] == 1


def test_a_server_without_the_flag_is_refused(plain_server, copy, capsys):
    assert advise(plain_server, copy) == 1
    assert "--attention-backend probkv" in capsys.readouterr().err
