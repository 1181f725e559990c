"""The entry point that vLLM calls in each of its processes."""


def register() -> None:
    from probkv_vllm.engine.support import check_version

    check_version()

    from probkv_vllm.engine import compat as engine
    from probkv_vllm.server import compat as frontend

    engine.install()
    frontend.install()
