"""The output quotes users' prompts, so it is kept from other accounts and from git."""

import os
from pathlib import Path

from probkv_vllm.tools.arguments import SERVER_LOG

ANSWERS, FIGURES, PAGE = "answers.jsonl", "advice.json", "advice.html"
FILES = (ANSWERS, FIGURES, PAGE, SERVER_LOG)
_IGNORE, _REMARK = ".gitignore", "# probkv advise quotes users' prompts."


def prepare(folder: Path) -> None:
    """A folder that is there for anything else, such as a checkout, is not ours to close."""
    is_new = not folder.exists()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    names = {path.name for path in folder.iterdir()}
    is_ours = is_new or {ANSWERS} <= names <= {*FILES, _IGNORE}
    if is_ours and folder.stat().st_uid == os.geteuid():
        folder.chmod(0o700)
    with (folder / _IGNORE).open("a+", errors="replace") as file:
        file.seek(0)
        if _REMARK not in file.read():
            patterns = ["*"] if is_ours else [f"/{name}" for name in FILES]
            print("", _REMARK, *patterns, sep="\n", file=file)


def private(path: Path) -> Path:
    path.touch(0o600)
    path.chmod(0o600)
    return path
