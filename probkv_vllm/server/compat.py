"""Every patch to vLLM's frontend."""


def install() -> None:
    """Idempotent."""
