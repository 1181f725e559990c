"""`probkv bench suite`, scaled down. Counts are held exactly, and times never."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from probkv_vllm.cli import main
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.bench import servers
from probkv_vllm.tools.bench.servers import Servers
from probkv_vllm.tools.bench.suite import command, dummy
from probkv_vllm.tools.bench.suite.parts import PARTS, server_sizes, shortfall
from probkv_vllm.tools.bench.timeline import Stream

COMPACT = f"compact at ratio {PRESETS['compact'].values['ratio']:g}"


@pytest.fixture
def suite(tiny_llama, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        model = [] if "--combine" in words else [tiny_llama, "--scale=0.01"]
        assert main(["bench", "suite", *model, "--output=.", *words.split()]) == status

    return run


def measurements(path):
    return {(m["part"], m["name"]): m for m in json.loads(path.read_text())["measurements"]}


def test_each_server_starts_once_and_runs_every_part(suite, started, tmp_path):
    suite("")

    assert [start["backend"] for start in started] == ["probkv", None]
    found = measurements(tmp_path / "suite-probkv-stock.json")
    assert {part for part, side in found if side == "stock"} == set(PARTS) and len(found) == 35
    assert not any(each["shortfall"] for each in found.values())
    tenth = found["long", "balanced at ratio 0.9"]["figures"]
    assert tenth["achieved_ratio"] == pytest.approx(0.9, abs=0.015)
    compact, mildest = (found["long", side] for side in (COMPACT, "balanced at ratio 0.75"))
    assert compact["figures"]["memory_ratio"] < mildest["figures"]["memory_ratio"]
    assert found["answers", "balanced at ratio 0.75"]["options"]["evict_generated"]
    cached = {key: each["figures"]["cached_share"] for key, each in found.items()}
    assert {part for (part, _), share in cached.items() if share} == {"documents"}
    assert cached["documents", "balanced at ratio 0.75"] == pytest.approx(256 / (256 + 32))
    speed, stock = (
        figures["output_tokens_per_second"]
        for figures in (tenth, found["long", "stock"]["figures"])
    )
    row = f"| {speed:,.1f} tokens/s | {speed / stock:.2f} |"
    assert row in (tmp_path / "suite-probkv-stock.md").read_text()


def test_runs_combine_only_if_they_are_alike(suite, started, tmp_path, capsys):
    suite("--parts first-token-1k --servers stock")
    suite("--parts first-token-1k --servers probkv")
    suite("--combine suite-probkv.json suite-stock.json")
    stock, plain = (
        measurements(tmp_path / "suite.json")["first-token-1k", side]["figures"]
        for side in ("stock", "plain")
    )
    multiple = plain["first_token_seconds"] / stock["first_token_seconds"]
    assert f" ms | {multiple:.2f} |" in (tmp_path / "suite.md").read_text()

    other = json.loads((tmp_path / "suite-stock.json").read_text())
    other["setup"]["hardware"]["gpus"] = ["another card"]
    (tmp_path / "other.json").write_text(json.dumps(other))
    suite("--combine suite-probkv.json other.json", status=1)
    assert "its device is ['another card']" in capsys.readouterr().err


def test_compact_runs_once_in_each_part_that_compresses():
    sides = {name: part.compressed_sides(["compact"]) for name, part in PARTS.items()}

    assert sides.pop("single") == []
    assert [side.name for side in sides.pop("reasoning")] == ["compact at max_entries 512"]
    assert sides["documents"][0].options["evict_at"] == PARTS["documents"].document_tokens
    assert {tuple(side.name for side in each) for each in sides.values()} == {(COMPACT,)}


def test_the_4_bit_cache_joins_a_run_that_has_no_memory_ratios(
    suite, started, tmp_path, monkeypatch
):
    monkeypatch.setattr(servers, "has_gpu", lambda: True)
    for name in ("stock", "turboquant"):
        suite(f"--parts first-token-1k --servers {name} -- --dtype half")
    older = json.loads((tmp_path / "suite-stock.json").read_text())
    del older["measurements"][0]["figures"]["memory_ratio"]
    (tmp_path / "older.json").write_text(json.dumps(older))
    suite("--combine older.json suite-turboquant.json")

    stock, peer = (start["arguments"] for start in started)
    assert peer == [*stock, "--kv-cache-dtype=turboquant_4bit_nc"]
    assert measurements(tmp_path / "suite.json")["first-token-1k", "stock"] in older["measurements"]
    table = (tmp_path / "suite.md").read_text()
    assert table.index("| stock |") < table.index("| turboquant |")
    assert "FlashAttention 2" in table


def test_a_prompt_that_is_only_partly_compressed_fails_the_run(suite, started, capsys):
    suite("--parts first-token-32k --servers probkv --methods recent,evict_from=160", status=1)
    assert "NOT AS ASKED: 0.38" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("bits", "evict_from", "missed"), [(4, 0, False), (4, 64, True), (None, 0, True)]
)
def test_only_the_block_that_bits_leaves_whole_is_excused(bits, evict_from, missed):
    options = {"evict_at": -1, "bits": bits, "evict_from": evict_from}
    report = {"start": 64, "tokens": 1000, "ratio": 0.5, "options": options}
    assert bool(shortfall(Stream(1001, 0, [], [0], report), {"ratio": 0.5})) == missed


@pytest.mark.parametrize(("point", "missed"), [(2048, False), (1024, True), (128, True)])
def test_an_answer_must_have_been_evicted_up_to_its_last_border(point, missed):
    options = {"evict_at": "question", "bits": None, "evict_generated": True, "segment": 1024}
    report = {"start": 0, "tokens": point, "ratio": 0.5, "options": options}
    assert bool(shortfall(Stream(256, 0, [], [0] * 2049, report), {"ratio": 0.5})) == missed


@pytest.mark.parametrize(("point", "missed"), [(1000, False), (800, True)])
def test_a_cap_is_checked_at_the_answers_end(point, missed):
    report = {"start": 0, "tokens": point, "ratio": 1 - 384 / point, "options": {"bits": None}}
    stream = Stream(100, 0, [], [0] * 1001, report)
    assert bool(shortfall(stream, {"max_entries": 512})) == missed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--scale 1", "sized for a GPU"),
        ("--methods balanced,ratio=0.5", "leave out ratio"),
        ("--servers probkv turboquant", "turboquant_4bit_nc cache needs a GPU"),
        ("--methods balancd", "balanced"),
        ("--combine other.json", "\"format\" must be 'probkv-bench-suite'"),
    ],
)
def test_a_mistake_is_named(suite, tmp_path, capsys, monkeypatch, words, message):
    for module in (command, servers):
        monkeypatch.setattr(module, "has_gpu", lambda: False)
    (tmp_path / "other.json").write_text('{"format": "probkv-bench", "version": 1}')
    suite(words, status=1)
    assert message in capsys.readouterr().err


@given(st.floats(1e-6, 1))
def test_at_any_scale_every_part_fits_and_is_evicted(scale):
    longest, pool = server_sizes(scale)
    for part in (part.scaled(scale) for part in PARTS.values()):
        assert part.max_entries + 2 < part.tokens <= longest <= pool / 2
        assert part.requests >= max(part.clients, part.documents)


def test_the_made_up_model_has_qwen3_4bs_pool_and_a_word_for_every_id(tmp_path):
    folder = dummy.write(tmp_path)
    longest, pool = server_sizes(1)
    fleet = Servers([], folder, [f"--max-model-len={longest}"], pool, tmp_path)
    assert (longest, fleet.pool_bytes) == (36_864, 40_497_315_840)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    assert len(tokenizer) == 151_936
    assert tokenizer.decode(tokenizer.encode("amber zebra word151935")) == "amber zebra word151935"
