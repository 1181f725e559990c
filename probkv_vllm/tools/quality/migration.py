"""Brings a saved result up to date as it is read, so that no other code knows of earlier releases.

The file is never rewritten. A later run adds to it, so each line may be from another release.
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
    "max_protected": 1.0,
}


def migrate(line: Json) -> Json:
    """Adds only what is missing. A damaged line stays so, for validation to name the field."""
    line = {"metric_version": 1} | line
    report = line.get("report")
    if isinstance(report, dict) and isinstance(report.get("options"), dict):
        line["report"] = report | {"options": _ADDED_OPTIONS | report["options"]}
    return line
