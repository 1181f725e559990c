"""Brings a saved line up to date as it is read, so that no other code knows of earlier releases.

The file is never rewritten. A later run adds to it, so each line may be from another release.
Only what is missing is added. A damaged line stays so, for validation to name the field.
"""

from probkv_vllm.tools.client import Json

# Options that an earlier release lacked, each at the value that does what that release did.
_ADDED_OPTIONS: Json = {
    "segment": 0,
    "window_mix": 0.0,
    "max_weight": None,
    "keep_prompt": False,
    "keep_roles": [],
    "min_evictable_tokens": 0,
    "bits": None,
    "evict_generated": False,
    "when": "always",
}


def migrate_result(line: Json) -> Json:
    """Of `probkv eval`."""
    return migrate_answer({"metric_version": 1} | line)


def migrate_answer(line: Json) -> Json:
    """Of `probkv advise`, which saves a setting's options beside each report."""
    if isinstance(report := line.get("report"), dict):
        line = line | {"report": _with_memory_ratio(_with_options(report))}
    return _with_options(line)


def _with_memory_ratio(report: Json) -> Json:
    before, after = report.get("blocks_before"), report.get("blocks_after")
    if not (isinstance(before, int) and isinstance(after, int)):
        return report
    return {"memory_ratio": after / before if before else 1.0} | report


def _with_options(holder: Json) -> Json:
    if not isinstance(options := holder.get("options"), dict):
        return holder
    share = 0.5 if options.get("preset") in ("balanced", "documents", "recent") else 1.0
    return holder | {"options": _ADDED_OPTIONS | {"max_protected": share} | options}
