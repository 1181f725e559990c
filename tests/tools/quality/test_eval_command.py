import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from probkv_vllm.cli import main
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools import arguments
from probkv_vllm.tools.client import Client
from probkv_vllm.tools.quality.cases import prepare
from probkv_vllm.tools.quality.results import FULL, RESULTS
from probkv_vllm.tools.quality.tasks import parse_tasks

NEEDLE = ["--tasks", "needle,length=200,answer_tokens=3", "--samples", "1", "--ratios", "0.5"]
NEEDLE += ["--methods", "balanced", "topk_snapkv"]
TEXT = "Tides follow the moon, and the harbour empties twice a day. " * 3
# What commit 6fe102a wrote for NEEDLE on the tiny Qwen3, when `balanced` was what is now `recent`.
RELEASED = Path(__file__).parent / "released"


def evaluate(server, folder, *flags):
    return main(["eval", "--url", server.url, "--output", str(folder), *map(str, flags)])


def results(folder):
    return {result.key: result for result in RESULTS.read(folder / "results.jsonl")[1]}


def prompts_task(folder, *records):
    (folder / "own.jsonl").write_text("\n".join(map(json.dumps, records)))
    return f"prompts:{folder}/own.jsonl,answer_tokens=3"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("probkv_vllm.tools.quality.commands.summarize.plot_summary", lambda *_: ())


@pytest.fixture(scope="module")
def finished(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert evaluate(server, folder, *NEEDLE) == 0
    return folder


@pytest.fixture
def copy(finished, tmp_path, no_plots):
    shutil.copy(finished / "results.jsonl", tmp_path)
    return tmp_path


@pytest.fixture
def released(server, tmp_path, no_plots):
    """The test server has the same model, under another name."""
    saved = (RELEASED / "results.jsonl").read_text()
    (tmp_path / "results.jsonl").write_text(saved.replace(':"model"', f':"{server.model}"', 1))
    return tmp_path


def test_a_run_measures_every_method_and_placement(finished):
    packed = [result for result in results(finished).values() if result.method != FULL]
    assert sorted((result.method, result.question) for result in packed) == [
        (method, question)
        for method in ("balanced", "topk_snapkv")
        for question in ("after", "inside")
    ]
    for result in packed:
        assert result.kl > 1e-4
        # A short last segment keeps all that is protected in it.
        assert result.report["ratio"] == pytest.approx(0.5, abs=0.03)
        assert (result.report["tokens"] == result.prompt_tokens - 1) == (
            result.question == "inside"
        )
    assert {path.name for path in finished.glob("*.png")} == {
        "score.png",
        "win_score.png",
        "kl.png",
    }


def test_the_same_evaluation_twice_gives_the_same_scores(server, finished, tmp_path, no_plots):
    server.post("/reset_prefix_cache").raise_for_status()
    assert evaluate(server, tmp_path, *NEEDLE) == 0
    first, second = results(finished), results(tmp_path)
    assert first.keys() == second.keys()
    for key, result in first.items():
        assert (result.answer, result.score) == (second[key].answer, second[key].score)
        assert result.kl == pytest.approx(second[key].kl, rel=1e-3)


def test_the_divergence_request_reuses_the_answer_s_packed_cache(server, tmp_path, no_plots):
    server.post("/reset_prefix_cache").raise_for_status()
    before = server.metric("vllm:prompt_tokens_by_source_total", source="local_compute")
    assert evaluate(server, tmp_path, *NEEDLE, "--methods", "paper", "--question", "inside") == 0
    computed = server.metric("vllm:prompt_tokens_by_source_total", source="local_compute") - before
    # Once for the full cache, and once because `paper` scores every query.
    assert 2 <= computed / next(iter(results(tmp_path).values())).prompt_tokens < 2.3


def test_a_torn_run_is_finished_and_extended_without_repeating_work(server, copy):
    path = copy / "results.jsonl"
    torn = path.read_bytes()[:-20]
    path.write_bytes(torn)
    assert evaluate(server, copy, *NEEDLE, "--ratios", "0.5", "0.8", "--samples", "2") == 0
    assert path.read_bytes().startswith(torn[: torn.rindex(b"\n")])
    assert len(RESULTS.read(path)[1]) == len(results(copy)) == 2 * (1 + 2 * 2 * 2)


def test_saved_results_give_the_same_summary_without_a_server(finished, copy, capsys):
    assert main(["summarize", str(copy)]) == 0
    assert (copy / "summary.md").read_text() == (finished / "summary.md").read_text()
    assert "KL ÷ topk_snapkv" in capsys.readouterr().out
    assert main(["summarize", str(copy), "--methods", "paper"]) == 1
    assert "it has balanced topk_snapkv" in capsys.readouterr().err


def test_a_released_run_gives_its_summary_again(tmp_path, no_plots):
    assert main(["summarize", str(RELEASED), "--output", str(tmp_path)]) == 0
    then, now = (json.loads((each / "summary.json").read_text()) for each in (RELEASED, tmp_path))
    for section in now["sections"]:
        for row in section["rows"]:
            assert 0.5 < row.pop("memory_ratio") < 0.6
            assert (row.pop("facts"), row.pop("facts_kept")) == (None, None)
            del row["mean_kl"]
    assert now == then


def test_a_released_run_is_extended_where_a_preset_is_unchanged(server, released):
    before = results(released)
    assert evaluate(server, released, *NEEDLE, "--methods", "topk_snapkv", "--samples", 2) == 0
    after = results(released)
    assert {key: after[key] for key in before} == before
    assert len(after) == len(before) + 3


def test_a_released_run_s_balanced_is_never_mixed_with_another(server, released, capsys):
    assert evaluate(server, released, *NEEDLE, "--ratios", 0.8) == 1
    assert "proposal was min_var_harmonic" in capsys.readouterr().err
    saved = [result for result in results(released).values() if result.method == "balanced"]
    assert {result.report["options"]["proposal"] for result in saved} == {"min_var_harmonic"}


@pytest.mark.parametrize(
    "more", [["--samples", 2], ["--ratios", 0.8], ["--tasks", "needle,length=250"]]
)
@pytest.mark.parametrize(("name", "value"), [("pooling", 5), ("keep_last", 64)])
def test_a_preset_that_has_changed_is_not_mixed_in(server, released, capsys, more, name, value):
    path = released / "results.jsonl"
    path.write_text(saved := path.read_text().replace(f'"{name}":{value},', f'"{name}":3,'))
    assert evaluate(server, released, *NEEDLE, "--methods", "topk_snapkv", *more) == 1
    assert f"{name} was 3 and is now {value}" in capsys.readouterr().err
    assert path.read_text() == saved


def test_a_released_run_s_f1_is_shown_as_it_was_and_never_added_to(server, released, capsys):
    path = released / "results.jsonl"
    saved = path.read_text().replace('"recall"', '"f1"').replace('"score":0.0', '"score":0.25')
    path.write_text(saved)
    (released / "qa.json").write_text('{"context": "Text.", "question": "Who?", "answers": "Ada"}')
    assert evaluate(server, released, "--tasks", f"squad:{released}/qa.json") == 1
    assert "f1 scores by other rules" in capsys.readouterr().err
    assert path.read_text() == saved
    assert main(["summarize", str(released)]) == 0
    sections = json.loads((released / "summary.json").read_text())["sections"]
    assert {row["score"][0] for section in sections for row in section["rows"]} == {0.25}


def test_the_model_gets_room_to_finish_a_long_answer(server, tmp_path):
    rows = [{"context": "Text.", "question": "Who?", "answers": ["a" * size]} for size in (3, 40)]
    (tmp_path / "qa.json").write_text(json.dumps(rows))

    def rooms(settings):
        tasks = parse_tasks([f"squad:{tmp_path}/qa.json,questions=2{settings}"])
        return sorted(case.max_tokens for case in prepare(Client(server.url), tasks, 1, [], 0))

    assert rooms("") == [16, 60]
    assert rooms(",answer_tokens=5") == [5, 5]


def test_a_ruler_file_is_sent_as_it_is(server, tmp_path, no_plots):
    record = {"input": f"{TEXT}What is the code?", "answer_prefix": " It is", "outputs": ["4417"]}
    (tmp_path / "niah.jsonl").write_text(json.dumps(record))
    flags = ["--tasks", f"ruler:{tmp_path}/niah.jsonl,answer_tokens=2", "--methods", "topk_tova"]
    assert evaluate(server, tmp_path, *flags, "--ratios", 0.5) == 0
    points = {r.question: r.report["tokens"] for r in results(tmp_path).values() if r.report}
    assert points == {"after": len(TEXT), "inside": len(f"{TEXT}What is the code? It is") - 1}


def test_a_text_s_facts_are_asked_of_one_packed_cache(server, tmp_path, no_plots):
    (tmp_path / "book.txt").write_text(TEXT * 9)
    flags = ["--tasks", f"facts:{tmp_path}/book.txt,length=1500,questions=3", "--samples", 1]
    flags += ["--methods", "paper", "--ratios", 0.5, "--question", "after"]
    before = server.metric("vllm:prompt_tokens_by_source_total", source="local_compute")
    assert evaluate(server, tmp_path, *flags) == 0
    computed = server.metric("vllm:prompt_tokens_by_source_total", source="local_compute") - before
    packed = [result for result in results(tmp_path).values() if result.report]
    assert [result.report["reused"] for result in packed] == [False, True, True]
    # The text twice, and at most the question and the answer in each of twelve requests.
    assert 2 * 1400 < computed < 2 * 1500 + 12 * 120


def test_compact_runs_at_its_own_ratio_and_its_bits_save_memory(server, tmp_path, no_plots):
    flags = ["--tasks", "csv,length=600,questions=1,answer_tokens=2", "--samples", 1]
    flags += ["--methods", "compact", "compact,bits=unset", "documents,bits=4,ratio=0.75"]
    assert evaluate(server, tmp_path, *flags, "--question", "after") == 0
    (section,) = json.loads((tmp_path / "summary.json").read_text())["sections"]
    compact, unquantised, documents = section["rows"]
    own = ["ratio", PRESETS["compact"].values["ratio"]]
    assert compact["amount"] == unquantised["amount"] == own
    # Short segments fill one block each, whatever their ratio.
    assert documents["memory_ratio"] <= compact["memory_ratio"] < unquantised["memory_ratio"] / 2


def test_a_chat_s_turns_are_compressed_and_its_questions_are_not(server):
    client = Client(server.url)
    cases = prepare(client, parse_tasks(["chat,length=900,questions=2"]), 1, ["after"], seed=100)
    (context,) = {client.decode(case.prompt[: case.eviction_points["after"]]) for case in cases}
    assert context.count("<|im_start|>assistant") > 1
    for case in cases:
        assert case.expected[0] in context
        assert client.decode(case.prompt[case.eviction_points["after"] :]).startswith("What is")


def test_changed_data_is_not_mixed_in(server, tmp_path, capsys, no_plots):
    for text, status in ((TEXT, 0), (TEXT.upper(), 1)):
        task = prompts_task(tmp_path, text)
        assert evaluate(server, tmp_path, *NEEDLE, "--tasks", task) == status
    assert "has other prompts" in capsys.readouterr().err


def test_an_uncompressed_request_is_reported_and_not_scored(server, tmp_path, capsys, no_plots):
    methods = ["balanced", "balanced,min_prompt_tokens=999"]
    assert evaluate(server, tmp_path, *NEEDLE, "--methods", *methods) == 0
    assert {r.score for r in results(tmp_path).values() if r.method == methods[1]} == {None}
    assert f"{methods[1]} was not compressed" in capsys.readouterr().out


def test_perplexity_compares_rolling_methods_at_one_cap(server, tmp_path):
    (tmp_path / "book.txt").write_text(TEXT * 4)
    methods = [f"{preset},max_entries=64" for preset in ("balanced", "topk_streaming_llm")]
    task = f"perplexity:{tmp_path}/book.txt,length=240"
    assert evaluate(server, tmp_path, "--tasks", task, "--samples", 2, "--methods", *methods) == 0
    (section,) = json.loads((tmp_path / "summary.json").read_text())["sections"]
    assert [row["amount"] for row in section["rows"]] == [["max_entries", 64]] * 2
    assert len({section["full_score"][0], *(row["score"][0] for row in section["rows"])}) == 3
    assert (tmp_path / "score_by_max_entries.png").exists()


def test_eviction_points_fall_after_the_context_and_samples_take_turns(server, tmp_path):
    client = Client(server.url)
    records = [{"context": TEXT + name, "question": q} for name in "ab" for q in ("Why?", "When?")]
    tasks = parse_tasks([prompts_task(tmp_path, *records) + ",questions=2", "needle,length=200"])
    cases = prepare(client, tasks, 2, ["after"], seed=0)
    assert [case.sample for case in cases] == [0, 0, 0, 1, 1, 1]
    tails = {client.decode(case.prompt[case.eviction_points["after"] :]) for case in cases[:2]}
    assert {tail.partition("<|im_end|>")[0] for tail in tails} == {"Why?", "When?"}


def test_a_chat_s_system_message_stays_whole(server, tmp_path, no_plots):
    messages = [{"role": "system", "content": "s" * 40}, {"role": "user", "content": TEXT}]
    task = prompts_task(tmp_path, {"messages": messages})
    methods = ["balanced", "balanced,keep_system=false"]
    assert evaluate(server, tmp_path, "--tasks", task, "--ratios", 0.5, "--methods", *methods) == 0
    assert "1 as OpenAI's chat" in (tmp_path / "summary.md").read_text()
    starts = {r.method: r.report["start"] for r in results(tmp_path).values() if r.report}
    assert starts == {methods[0]: 64, methods[1]: 0}


def test_an_operator_s_key_presets_and_limits_apply(operator_server, tmp_path, capsys, no_plots):
    assert evaluate(operator_server, tmp_path, *NEEDLE) == 1
    assert "--api-key" in capsys.readouterr().err
    flags = [*NEEDLE, "--api-key", operator_server.api_key]
    assert evaluate(operator_server, tmp_path, *flags, "--methods", "tight") == 0
    assert evaluate(operator_server, tmp_path, *flags, "--ratios", "0.95") == 1
    assert "max_ratio" in capsys.readouterr().err


def test_a_server_without_the_flag_is_refused(plain_server, tmp_path, capsys):
    assert evaluate(plain_server, tmp_path, *NEEDLE) == 1
    assert "--attention-backend probkv" in capsys.readouterr().err


def test_its_own_server_gets_the_arguments_after_the_dashes(server, copy, monkeypatch, capsys):
    started = []

    @contextmanager
    def serve(model, vllm_arguments, log):
        started.append((model, vllm_arguments[-2:]))
        yield server.url

    monkeypatch.setattr(arguments, "serve", serve)
    flags = ["eval", "a-model", "--output", str(copy / "own"), *NEEDLE, "--", "--dtype"]
    assert main([*flags, "float32"]) == 0
    assert started == [("a-model", ["--dtype", "float32"])]
    assert main([*flags, "bfloat16"]) == 1
    assert "precision was float32" in capsys.readouterr().err
