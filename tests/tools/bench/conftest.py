from contextlib import contextmanager

import pytest

from probkv_vllm.tools.bench import servers


@pytest.fixture
def started(server, plain_server, monkeypatch):
    """Hands a benchmark the shared servers, and lists how it would have started its own."""
    starts = []

    @contextmanager
    def serve(model, arguments, backend, env, log):
        starts.append({"backend": backend, "arguments": arguments, "env": env})
        yield (server if backend else plain_server).url

    monkeypatch.setattr(servers, "serve", serve)
    return starts
