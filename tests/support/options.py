"""Values of `kv_compression` that many tests send."""


def recent(ratio, **options):
    """One eviction at the prompt's end, scored by its last queries."""
    return {"ratio": ratio, "preset": "recent", **options}
