import json
from pathlib import Path

import pytest

from probkv_vllm.options import Options
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality.results import RESULTS, Header
from tests.tools.quality.test_summary import contest

HEADER = Header(model="m", precision="float32", seed=0, kl_top_tokens=20, kl_same_tokens=True)
LINES = contest("tâche", 0, {"a": 0.5})


def complete(path, header=HEADER):
    with RESULTS.open(path, header) as journal:
        for result in LINES:
            if result.key not in journal.results:
                journal.add(result)
    return path.read_bytes()


def test_a_run_resumes_from_a_tear_at_any_byte(tmp_path):
    path = tmp_path / "results.jsonl"
    whole = complete(path)
    assert RESULTS.read(path) == (HEADER, LINES)
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        assert complete(path) == whole


@pytest.mark.parametrize("change", [{"model": "n"}, {"seed": 1}, {"precision": "auto"}])
def test_other_settings_are_refused_and_change_nothing(tmp_path, change):
    path = tmp_path / "results.jsonl"
    whole = complete(path)
    with pytest.raises(CommandError, match=f"whose {next(iter(change))} was"):
        complete(path, HEADER.model_copy(update=change))
    assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version":1', b'"version":2', "line 1: the format is version 2"),
        (b'"format"', b'"other"', "line 1: not the header"),
        (b'"method":"full"', b"oops", "line 2: not valid JSON"),
        (b'"report":{', b'"report":7,"other":{', "line 3: report"),
        (b'"score":0.5', b'"score":"high"', "line 3: score"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(tmp_path, old, new, message):
    path = tmp_path / "results.jsonl"
    path.write_bytes(complete(path).replace(old, new))
    with pytest.raises(CommandError, match=message):
        complete(path)


def test_the_first_release_s_results_open_whole_and_with_every_option():
    path = Path(__file__).parent / "released" / "results.jsonl"
    _, *lines = map(json.loads, path.read_text().splitlines())
    for line, result in zip(lines, RESULTS.read(path)[1], strict=True):
        read = result.model_dump(mode="json", exclude_none=True)
        if "report" in line:
            saved, options = line["report"].pop("options"), read["report"].pop("options")
            assert saved.items() <= options.items()
            assert options.keys() == Options.model_fields.keys()
            blocks = line["report"]["blocks_after"] / line["report"]["blocks_before"]
            assert read["report"].pop("memory_ratio") == blocks
        assert read == line | {"metric_version": 1}


def test_migration_overwrites_nothing_that_was_saved(tmp_path):
    path = tmp_path / "results.jsonl"
    saved = {"metric_version": 2, "report": {"options": {"segment": 64}}}
    with RESULTS.open(path, HEADER) as journal:
        journal.add(LINES[1].model_copy(update=saved))
    _, [result] = RESULTS.read(path)
    assert (result.metric_version, result.report["options"]["segment"]) == (2, 64)


def test_two_runs_cannot_share_a_file(tmp_path):
    path = tmp_path / "results.jsonl"
    with RESULTS.open(path, HEADER), pytest.raises(CommandError, match="another run"):
        complete(path)
