import html
import random
import re

import pytest
from markdown_it import MarkdownIt

from probkv_vllm.tools import figures
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.commands.summarize import present
from probkv_vllm.tools.quality.intervals import Observation
from probkv_vllm.tools.quality.plots import plot_summary
from probkv_vllm.tools.quality.results import FULL, Result
from probkv_vllm.tools.quality.summary import ALL_TASKS, summarize


def contest(task, sample, scores, kls=None, metric="recall"):
    """One prompt's results. A score of None is a request that was not compressed."""
    prompt = {"task": task, "sample": sample, "item": 0, "document": sample, "metric": metric}
    prompt |= {"digest": "", "prompt_tokens": 9, "metric_version": 1}
    return [Result(**prompt, method=FULL, score=1)] + [
        Result(
            **prompt,
            method=method,
            question="after",
            amount=("ratio", 0.5),
            score=score,
            kl=(kls or {}).get(method, 1),
            report={"ratio": 0.5 + sample / 100, "reason": "Too short."},
        )
        for method, score in scores.items()
    ]


def column(section, name):
    return {row.method: getattr(row, name).value for row in section.rows if getattr(row, name)}


def test_ties_count_as_wins_and_every_task_counts_equally():
    results = contest("small", 0, {"a": 1, "b": 1, "c": 0})
    for sample in range(3):
        results += contest("large", sample, {"a": 0, "b": 0.5, "c": 1})
    small, _, across = summarize("model", results).sections
    assert column(small, "win_score") == {"a": 2, "b": 2, "c": 0}
    assert across.task == ALL_TASKS
    assert column(across, "win_score") == pytest.approx({"a": 1, "b": 1.5, "c": 1})
    assert column(across, "score") == pytest.approx({"a": 0.5, "b": 0.75, "c": 0.5})


@pytest.mark.parametrize("metric", ["kl", "perplexity"])
def test_the_lower_divergence_or_perplexity_wins(metric):
    (section,) = summarize("model", contest("t", 0, {"a": 2, "b": 3}, metric=metric)).sections
    assert column(section, "win_score") == {"a": 1, "b": 0}


def test_the_multiple_of_the_baseline_is_paired():
    results = []
    for sample, kl in enumerate([0.001, 0.1, 10]):
        kls = {"a": kl / 2, "topk_snapkv": kl}
        results += contest("t", sample, dict.fromkeys(kls, 1), kls)
    row, baseline = summarize("model", results).sections[0].rows
    assert row.kl_multiple == pytest.approx((0.5, 0.5, 0.5))
    assert baseline.kl.value == pytest.approx(0.1)
    assert baseline.mean_kl.value == pytest.approx(3.367)
    assert (row.ratio, row.ratio_sd) == pytest.approx((0.51, 0.01))


def test_a_prompt_that_one_method_did_not_compress_counts_for_none():
    results = contest("t", 0, {"a": 0, "b": 0}) + contest("t", 1, {"a": None, "b": 1})
    summary = summarize("model", results)
    assert column(summary.sections[0], "score") == {"a": 0, "b": 0}
    assert "a was not compressed" in summary.notes[0]
    assert "Too short." in summary.notes[0]
    assert column(summarize("model", results, ["b"]).sections[0], "score") == {"b": 0.5}


@pytest.fixture
def drawn(monkeypatch):
    """Each plot's panels, by its file's name."""
    found = {}

    def save(figure, title, path):
        found[path.stem] = figure.axes
        return path

    monkeypatch.setattr(figures, "save", save)
    return found


def test_facts_kept_are_counted_among_those_that_the_full_cache_gets(tmp_path, drawn, capsys):
    results = contest("codes", 0, {"a": 0}) + contest("json", 0, {"a": 1}, metric="exact")
    for sample, (full, packed) in enumerate([(1, 1), (1, 1), (1, 0), (0, 1), (0, 0)]):
        results += contest("csv", sample, {"a": packed}, metric="exact")
        results[-2].score = full
    summary = summarize("model", results)
    rows = [section.rows[0] for section in summary.sections]
    assert [row.facts for row in rows] == [None, (1, 1), (2, 3), (3, 4)]
    assert rows[-1].facts_kept.value == 0.75
    present(summary, tmp_path)
    assert re.search(r"0\.67 \[.*\] \(2 of 3\)", capsys.readouterr().out)
    assert len(drawn["facts_kept"]) == 3


def test_no_facts_are_kept_or_lost_where_the_full_cache_gets_none():
    full, packed = contest("csv", 0, {"a": 1}, metric="exact")
    full.score = 0
    (row,) = summarize("model", [full, packed]).sections[0].rows
    assert (row.facts, row.facts_kept) == (None, None)


def test_the_memory_ratio_is_of_all_the_prompts_blocks(tmp_path, drawn, capsys):
    results = []
    for sample, (before, after) in enumerate([(10, 5), (90, 12)]):
        results += contest("t", sample, {"a": 1})
        results[-1].report |= {"blocks_before": before, "blocks_after": after}
    present(summarize("model", results), tmp_path)
    assert re.search(r"memory ratio.* 0\.170 ", capsys.readouterr().out, re.DOTALL)


def test_names_stay_text_in_markdown(tmp_path, drawn):
    name = r"a|b <img src=x> *c* _d_ `e` [f](g) &lt; \| ~~h~~ #"
    results = contest(name, 0, {name: 1}) + contest(name, 1, {name: None})
    present(summarize(name, results), tmp_path)
    page = MarkdownIt("js-default", {"html": True}).render((tmp_path / "summary.md").read_text())
    texts = re.findall(r"<(h2|h3|td|p)>([^<]*)</", page)
    assert [tag for tag, text in texts if name in html.unescape(text)] == ["h2", "h3", "td", "p"]


def test_a_result_without_a_report_is_summarised_without_its_ratio(tmp_path, drawn, capsys):
    results = [each.model_copy(update={"report": None}) for each in contest("t", 0, {"a": 0.5})]
    present(summarize("model", results), tmp_path)
    shown = capsys.readouterr().out
    assert "0.50" in shown
    assert "achieved ratio" not in shown


def test_panels_share_a_scale_unless_their_units_differ(tmp_path, drawn):
    results = contest("near", 0, {"a": 0.9, "b": 1}, {"a": 1e-3, "b": 2e-3})
    for task, perplexity in (("easy", 3), ("hard", 50)):
        results += contest(task, 0, {"a": perplexity, "b": 4}, {"a": 5}, metric="perplexity")
    list(plot_summary(summarize("model", results), tmp_path))
    scales = {name: [axes.get_ylim() for axes in panels] for name, panels in drawn.items()}
    ((low, high),) = set(scales["kl"])
    assert low < 1e-3 < 5 < high
    assert len(set(scales["win_score"])) == 1
    assert scales["score"][0][1] < 1.1 < 50 < scales["score"][1][1] == scales["score"][2][1]


def independent(values):
    return [Observation(value, document) for document, value in enumerate(values)]


def test_intervals_match_the_textbook_s():
    assert intervals.mean(independent([1, 2, 3])) == pytest.approx((2, -0.484, 4.484), abs=1e-3)
    assert intervals.mean(independent(range(10))).high == pytest.approx(6.666, abs=1e-3)
    assert intervals.proportion(independent([0] * 10)) == pytest.approx((0, 0, 0.2775), abs=1e-4)
    assert intervals.mean(independent([1])) == (1, None, None)


def test_intervals_cover_the_truth_when_a_document_s_questions_agree():
    generator, covered = random.Random(0), 0
    for _ in range(400):
        documents = independent(generator.gauss() for _ in range(8))
        _, low, high = intervals.mean(documents * 5)
        covered += low < 0 < high
    assert 0.92 < covered / 400 < 0.98


def test_a_share_s_interval_covers_the_truth_when_large_documents_fail_as_a_whole():
    generator, covered = random.Random(0), 0
    for _ in range(300):
        events = []
        for document, size in enumerate([1] * 60 + [8] * 15):
            events += [Observation(generator.random() < 0.9, document)] * size
        _, low, high = intervals.share(events)
        covered += low < 0.9 < high
    assert 0.93 < covered / 300 < 1
