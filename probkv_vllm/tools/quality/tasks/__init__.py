"""Tasks as the command line spells them: `needle,length=4096` or `squad:dev.json,questions=3`."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from probkv_vllm.options.errors import nearest
from probkv_vllm.options.parse import canonical
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import split_settings
from probkv_vllm.tools.quality.tasks import benchmarks, files, prose, ruler, values
from probkv_vllm.tools.quality.tasks.base import Task

RULER: dict[str, type[Task]] = {
    "needle": ruler.Needle,
    "multikey": ruler.MultiKey,
    "multivalue": ruler.MultiValue,
    "variables": ruler.Variables,
    "common_words": ruler.CommonWords,
    "frequent_words": ruler.FrequentWords,
}
VALUES: dict[str, type[Task]] = {
    "csv": values.Csv,
    "json": values.JsonFields,
    "chat": values.Chat,
    "narrative": values.Narrative,
}
FROM_FILES: dict[str, type[Task]] = {
    "squad": files.Squad,
    "longbench": benchmarks.LongBench,
    "ruler": benchmarks.RulerFile,
    "prompts": files.Prompts,
    "perplexity": prose.Perplexity,
    "facts": prose.Facts,
}
KINDS = RULER | VALUES | FROM_FILES


def parse_tasks(specs: Sequence[str]) -> dict[str, Task]:
    """The tasks, under the one spelling that results go by. A bare `ruler` is our six kinds."""
    tasks: dict[str, Task] = {}
    for spec in specs:
        head, settings = split_settings(spec)
        kind, _, path = head.partition(":")
        for each in RULER if canonical(kind) == "ruler" and not path else [canonical(kind)]:
            task = _task(each, path, settings)
            name = _name(each, task)
            if tasks.setdefault(name, task) != task:
                raise CommandError(f"two files would both be called {name}; rename one.")
    return tasks


def defaults(kind: str) -> dict[str, Any]:
    """Every setting of this kind of task. None is unset."""
    settable = (field for field in fields(KINDS[kind]) if field.init and field.name != "path")
    return {field.name: field.default for field in settable}


def _task(kind: str, path: str, settings: dict[str, str]) -> Task:
    if kind not in KINDS:
        raise CommandError(
            f"there is no task {kind!r}.{nearest(kind, KINDS)} The tasks are {', '.join(KINDS)}."
        )
    if bool(path) != (kind in FROM_FILES):
        need = "takes no file" if path else f"needs a file, as in {kind}:FILE"
        raise CommandError(f"the task {kind} {need}.")
    allowed = defaults(kind)
    given: dict[str, Any] = {"path": Path(path).expanduser()} if path else {}
    for name, value in settings.items():
        if name not in allowed:
            raise CommandError(f"{kind} takes {', '.join(allowed)}; got {name!r}.")
        least = 0 if name == "skip" else 1
        if not value.isdecimal() or int(value) < least:
            raise CommandError(f"{kind}'s {name} must be an integer from {least}; got {value!r}.")
        given[name] = int(value)
    task = KINDS[kind](**given)
    if isinstance(task, files.FromFile):
        task.check()
    return task


def _name(kind: str, task: Task) -> str:
    head = f"{kind}:{task.file_name}" if isinstance(task, files.FromFile) else kind
    changed = [name for name, default in defaults(kind).items() if getattr(task, name) != default]
    return ",".join([head, *(f"{name}={getattr(task, name)}" for name in sorted(changed))])
