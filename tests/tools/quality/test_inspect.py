import html
import json
import re

import pytest

from probkv_vllm.cli import main
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.quality.shading import pieces

PROMPT = "<script>alert('&amp;')</script> Café, 北京 🙂 {x} \ufffd.\n" + "And so on. " * 12


def test_a_character_s_bytes_stay_together():
    tokens = list(("a北🙂" * 20).encode())
    found = pieces(tokens, lambda some: bytes(some).decode(errors="replace"))
    assert [(piece.text, len(piece.positions)) for piece in found] == [
        ("a", 1),
        ("北", 3),
        ("🙂", 4),
    ] * 20


def test_spaces_survive_a_decoder_that_drops_a_leading_one():
    found = pieces(range(100), lambda some: " ".join(map(str, some)))
    assert "".join(piece.text for piece in found) == " ".join(map(str, range(100)))


def test_the_page_shows_the_prompt_as_text_shaded_by_what_was_kept(server, tmp_path, capsys):
    flags = ["--prompt", PROMPT, "--methods", "topk_streaming_llm", "--ratios", "0.5"]
    assert main(["inspect", "--url", server.url, "--output", str(tmp_path), *flags]) == 0
    page = (tmp_path / "tokens.html").read_text(encoding="utf-8")
    shares, texts = zip(*re.findall(r'--kept:([\d.]+)" title="[^"]*">([^<]*)<', page), strict=True)
    assert "<script" not in page
    assert PROMPT.strip() in html.unescape("".join(texts))
    # The first four tokens, then none, then the latest.
    assert re.fullmatch("1{4}0+1+", "".join(share[0] for share in shares))
    ratio = re.search(r"all +([\d.]+)", capsys.readouterr().out)[1]
    assert float(ratio) == pytest.approx(0.5, abs=0.01)
    assert {path.name for path in tmp_path.glob("*.png")} == {"layers.png", "heads.png"}
    saved = json.loads((tmp_path / "inspect.json").read_text())
    assert (saved["format"], saved["version"]) == ("probkv-inspect", 1)
    (report,) = saved["reports"].values()
    assert report["positions"][0][0][:4] == [0, 1, 2, 3]
    assert report["tokens"] == len(saved["prompt"]) - 1


def test_compact_is_shown_at_its_own_ratio_with_its_memory(server, tmp_path, capsys):
    flags = ["--prompt", PROMPT * 3, "--methods", "compact", "documents,bits=4"]
    assert main(["inspect", "--url", server.url, "--output", str(tmp_path), *flags]) == 0
    reports = json.loads((tmp_path / "inspect.json").read_text())["reports"].values()
    chosen = [(report["options"]["ratio"], report["options"]["bits"]) for report in reports]
    assert chosen == [(PRESETS["compact"].values["ratio"], 4), (0.75, 4)]
    shown = re.search("memory ratio(.*)", capsys.readouterr().out)[1].split()
    assert shown == [f"{report['memory_ratio']:.3f}" for report in reports]


def test_a_prompt_that_is_not_compressed_is_an_error(server, tmp_path, capsys):
    flags = ["--prompt", "Hi", "--methods", "balanced,budget=999", "--output", str(tmp_path)]
    assert main(["inspect", "--url", server.url, *flags]) == 1
    assert "evicted nothing" in capsys.readouterr().err
