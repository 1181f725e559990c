"""The output quotes users' prompts, so it is kept from other accounts and from git."""

import os
from pathlib import Path

ANSWERS, FIGURES, PAGE, SERVER_LOG = FILES = (
    "answers.jsonl",
    "advice.json",
    "advice.html",
    "server.log",
)
_IGNORE = ".gitignore"


def prepare(folder: Path) -> None:
    """A folder that holds anything else, such as a checkout, is not ours to close or to hide."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    names = {path.name for path in folder.iterdir()}
    is_ours = names <= {*FILES, _IGNORE} and folder.stat().st_uid == os.geteuid()
    if is_ours:
        folder.chmod(0o700)
    for name in names & {*FILES}:
        private(folder / name)
    with (folder / _IGNORE).open("a+b") as file:
        file.seek(0)
        present = file.read().split()
        patterns = [b"*"] if is_ours else [f"/{name}".encode() for name in FILES]
        if missing := [pattern for pattern in patterns if pattern not in present]:
            file.write(b"\n".join([b"\n# probkv advise quotes users' prompts.", *missing, b""]))


def private(path: Path) -> Path:
    path.touch(0o600)
    path.chmod(0o600)
    return path
