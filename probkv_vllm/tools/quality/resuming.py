"""Keeps one name from standing for two prompts, scores or sets of options in one results file.

A preset can change with the version, and what it leaves open with the server's default. So the
server is asked what each saved method means today.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

from probkv_vllm.tools.client import Client, Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.journal import Journal
from probkv_vllm.tools.methods import Amount, trial_at
from probkv_vllm.tools.quality.cases import Case
from probkv_vllm.tools.quality.results import Result

# A run sets these for each prompt.
_POINTS = ("evict_at", "evict_from")


def check_cases(journal: Journal[Result], cases: Sequence[Case]) -> None:
    saved, metrics = journal.results.values(), {case.metric for case in cases}
    for result in saved:
        if result.metric in metrics and result.metric_version != result.metric.version:
            raise journal.refusal(
                f"has {result.metric} scores by other rules, for {result.task}, which "
                "probkv summarize still shows"
            )
    digests = {result.prompt: result.digest for result in saved}
    for case in cases:
        if digests.get((case.task, case.sample, case.item), case.digest) != case.digest:
            raise journal.refusal(
                f"has other prompts for {case.task}: its data or the tokenizer has changed"
            )


def check_methods(client: Client, journal: Journal[Result], methods: Collection[str]) -> None:
    """Refuse to add results of `methods` to saved ones that were made with other options."""
    saved: dict[tuple[str, Amount], list[Result]] = defaultdict(list)
    for result in journal.results.values():
        if result.method in methods and result.amount and result.report:
            saved[result.method, result.amount].append(result)
    for (method, amount), results in saved.items():
        trial = trial_at(method, amount)
        fitting = [each for each in results if each.prompt_tokens < client.max_model_len]
        # A short prompt shrinks the protection, which could hide a change in it.
        longest = max(fitting or results, key=lambda result: result.prompt_tokens)
        try:
            changes = _changes(client, trial.options, longest)
        except Refusal as error:
            raise CommandError(f"cannot check the saved results of {trial}: {error}") from None
        if changes:
            raise CommandError(
                f"{journal.file.name} has results of {method} with other options: "
                f"{', '.join(changes)}. Leave that method out, or choose another --output."
            )


def _changes(client: Client, options: Json, saved: Result) -> list[str]:
    # Options resolve by a prompt's length, never by its tokens.
    prompt = client.encode("a")[-1:] * saved.prompt_tokens
    then = require_report(saved.report)["options"]
    probe = client.generate(prompt, options | {name: then[name] for name in _POINTS}, max_tokens=1)
    return [
        f"{name} was {then.get(name)} and is now {value}"
        for name, value in require_report(probe.report)["options"].items()
        if name != "preset" and then.get(name) != value
    ]
