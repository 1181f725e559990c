import json
import random
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from probkv_vllm.cli import main
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.advice import folder as output
from probkv_vllm.tools.advice.advice import Advice
from probkv_vllm.tools.advice.answers import ANSWERS
from probkv_vllm.tools.advice.page import differences

RELEASED = Path(__file__).with_name("released")
MARKUP = "</div><script>alert(1)</script>{{ 7*7 }} &lt;"
FLAGS = ["--methods", "balanced,segment=256", "--ratios", "0.5", "--answer-tokens", "6"]
SETTING = "balanced,segment=256 at ratio 0.5"


def chat(text, **fields):
    return {"messages": [{"role": "user", "content": text}], **fields}


def document(seed):
    return "".join(random.Random(seed).choices("abcdefgh ", k=560)) + MARKUP


def advise(server, folder, *flags):
    words = [folder / "log.jsonl", "--url", server.url, "--output", folder, *FLAGS, *flags]
    return main(["advise", *map(str, words), "--anyway"])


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


def test_each_team_gets_its_own_figures_and_one_with_too_few_stays_plain(default_server, copy):
    teams = [("Search", 20), (f"Legal: {MARKUP[:14]}", 1)]
    records = [
        chat(document(f"{team} {n}"), max_tokens=2, metadata={"team": team})
        for team, count in teams
        for n in range(count)
    ]
    write_log(copy, records)
    (copy / "answers.jsonl").unlink()
    assert advise(default_server, copy, "--by", "Team", "--tolerance", "100%", "--speed") == 0

    found = advice(copy)
    search, legal = found["kinds"]
    assert (search["name"], search["setting"], search["preset"]) == ("search", SETTING, None)
    assert (legal["verdict"]["kind"], legal["setting"]) == ("too_small", None)
    server = ServerOptions.parse(
        yaml.safe_load(found["verdict"]["config"])["additional-config"]["probkv"]
    )
    assert server.ask(None).options.ratio == 0.5 and server.ask(None, legal["preset"]) is None
    saved = search["outcomes"][0]["memory_saved"][0] * search["memory_share"]
    assert found["together"]["memory_saved"][0] == pytest.approx(saved)
    assert found["together"]["more_requests"][0] == pytest.approx(1 / (1 - saved) - 1)
    loads = [(each["clients"], each["advised"]) for each in found["speeds"]]
    assert loads == [(16, False), (16, True), (21, False), (21, True)]


def test_timing_compresses_what_the_advice_does_and_nothing_else(default_server, copy):
    def evicted(*flags):
        (before,) = default_server.metrics("probkv:entries_evicted_total")
        assert advise(default_server, copy, "--tolerance", "90%", "--concurrency", 24, *flags) == 0
        return default_server.metrics("probkv:entries_evicted_total")[0] - before

    reports = [a.report for a in ANSWERS.read(copy / "answers.jsonl")[1] if a.compressed]
    evicted()  # Its probes of the server are cached from now on.
    assert not advice(copy)["speeds"]
    assert evicted("--speed") == sum(r["entries_before"] - r["entries_kept"] for r in reports)
    assert len(advice(copy)["speeds"]) == 2


@pytest.mark.parametrize(
    ("flags", "messages"),
    [
        ([], ["takes 35 ", "and 77 if", "kind short. The sample has 12.", "add --anyway"]),
        (["--by", "taem"], ["--by names 'taem', but no request"]),
    ],
)
def test_a_log_that_cannot_tell_is_refused_before_a_server_starts(
    tmp_path, capsys, flags, messages
):
    write_log(tmp_path, [chat(f"Hi {n}", team="a") for n in range(12)])
    words = [tmp_path / "log.jsonl", "no/model", "--output", tmp_path / "out", *flags]
    assert main(["advise", *map(str, words)]) == 1
    shown = capsys.readouterr().err
    assert all(message in shown for message in messages)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("reply", "status"), [("y", 0), ("", 1)])
def test_a_terminal_is_asked_whether_to_go_on(default_server, copy, monkeypatch, reply, status):
    monkeypatch.setattr("probkv_vllm.tools.advice.command._is_attended", lambda: True)
    monkeypatch.setattr("builtins.input", lambda: reply)
    words = [copy / "log.jsonl", "--url", default_server.url, "--output", copy, *FLAGS]
    assert main(["advise", *map(str, words)]) == status
    assert advice(copy)["tolerance"] == (0.9 if status else 0.1)


@pytest.mark.parametrize("name", ["new/advice", "."])
def test_the_output_is_hidden_from_others_and_from_git(finished, tmp_path, name):
    def git(*words):
        return subprocess.check_output(["git", *words], cwd=tmp_path, text=True)

    git("init", "--quiet")
    tmp_path.chmod(0o755)
    (tmp_path / ".gitignore").write_text("*.tmp\n!*.html")
    (tmp_path / "mine.tmp").touch()
    (tmp_path / "mine.txt").touch()
    for _ in range(2):
        output.prepare(tmp_path / name)
    for each in output.FILES:
        (tmp_path / name / each).write_text("A prompt.")

    assert git("ls-files", "--others", "--exclude-standard").split() == [".gitignore", "mine.txt"]
    assert (tmp_path / name / ".gitignore").read_text().count("#") == 1
    assert (tmp_path / name).stat().st_mode & 0o777 == (0o755 if name == "." else 0o700)
    assert {(finished / each).stat().st_mode & 0o777 for each in output.FILES[:3]} == {0o600}


def test_the_last_release_s_advice_opens_whole_and_its_answers_are_used(
    smollm_server, tmp_path, capsys
):
    folder = shutil.copytree(RELEASED, tmp_path / "released")
    before, model = advice(folder), TypeAdapter(Advice)
    assert contains(json.loads(model.dump_json(model.validate_python(before))), before)

    methods = ["--methods", "balanced,segment=256", "documents,segment=256", "recent"]
    assert advise(smollm_server, folder, *methods) == 0
    assert "0 of 3 requests to replay" in capsys.readouterr().err
    outcomes = {each["setting"]: each for each in advice(folder)["outcomes"]}
    assert all(contains(outcomes[each["setting"]], each) for each in before["outcomes"])
    assert (folder / "answers.jsonl").read_bytes() == (RELEASED / "answers.jsonl").read_bytes()


def contains(new, old):
    if isinstance(old, dict):
        return all(contains(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == pytest.approx(old)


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
    assert main(["advise", *map(str, words), "--answer-tokens=1", "--anyway"]) == 0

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
