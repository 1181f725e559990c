import os
import signal
import subprocess
import sys

import pytest

from probkv_vllm.cli import COMMANDS, main


def run_after(setup, *words):
    script = f"import sys; {setup}; from probkv_vllm.cli import main; sys.exit(main())"
    return subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)


def test_help_needs_nothing_heavy():
    heavy = ["torch", "vllm", "numpy", "pydantic", "matplotlib", "rich"]
    done = run_after(f"sys.modules.update(dict.fromkeys({heavy}))", "--help")
    assert done.returncode == 0
    assert all(name in done.stdout for name in COMMANDS)


def test_a_missing_extra_is_named():
    done = run_after("sys.modules['rich'] = None", "eval", "model")
    assert done.returncode == 1
    assert done.stderr.strip().endswith("pip install '.[eval]'")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*name.split(), "--help"])
    assert f"usage: probkv {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("eval", "name a model"),
        ("eval m --methods balancd", "Did you mean balanced"),
        ("eval m --tasks squad:absent.json", "cannot read absent.json"),
        ("eval m --samples 0", "at least 1"),
        ("eval --url localhost -- --dtype half", "--url has one"),
        ("summarize absent", "No such file"),
        ("advise absent.jsonl", "name a model"),
        ("advise absent.jsonl m", "cannot read absent.jsonl"),
        ("advise log --url localhost --methods tight", "as a built-in preset"),
    ],
)
def test_a_mistake_is_one_line_and_starts_nothing(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stop", [signal.SIGHUP, signal.SIGTERM])
def test_a_signal_stops_the_server_that_the_command_started(stop, tmp_path, monkeypatch):
    """The stand-in for vLLM sends the signal, and would then go on starting for a minute."""
    stand_in = tmp_path / "vllm/entrypoints/cli/main.py"
    stand_in.parent.mkdir(parents=True)
    (tmp_path / "vllm/__init__.py").touch()
    stand_in.write_text(
        "import os, time; print(os.getpid(), flush=True); "
        f"os.kill(os.getppid(), {stop:d}); time.sleep(60)"
    )
    monkeypatch.chdir(tmp_path)
    setup = f"import signal; signal.signal({stop:d}, signal.SIG_DFL)"
    assert "interrupted" in run_after(setup, "inspect", "model", "--prompt", "Hi").stderr
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "probkv-inspect/server.log").read_text()), 0)
