"""Runs `vllm serve` on loopback for as long as a measurement needs it."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import IO

from probkv_vllm.tools.errors import CommandError

_HOST = "127.0.0.1"
_LOG_TAIL_BYTES = 6000


class LaunchError(CommandError):
    """The server did not start. The message ends with the last of its log."""


@contextmanager
def serve(
    model: str,
    arguments: Sequence[str] = (),
    *,
    backend: str | None = "probkv",
    env: Mapping[str, str] | None = None,
    python: str = sys.executable,
    cwd: str | None = None,
    log: IO[bytes] | None = None,
    timeout: float = 1800,
    popen: Callable[..., subprocess.Popen[bytes]] = subprocess.Popen,
) -> Iterator[str]:
    """Yield the URL of a healthy server, and stop it and its workers afterwards."""
    port = _free_port()
    command = [python, "-m", "vllm.entrypoints.cli.main", "serve", model, *arguments]
    command += ["--host", _HOST, "--port", str(port)]
    if backend:
        command += ["--attention-backend", backend]
    # On a GPU, vLLM compiles kernels with the ninja that was installed beside it.
    path = os.pathsep.join([str(Path(python).parent), *os.get_exec_path()])
    with tempfile.TemporaryFile() as scratch:
        log = log or scratch
        process = popen(
            command,
            env={**os.environ, "PATH": path, **(env or {})},
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            deadline = time.monotonic() + timeout
            while not _is_healthy(port):
                if process.poll() is not None:
                    raise LaunchError(f"vllm serve stopped before it was ready:\n{_tail(log)}")
                if time.monotonic() > deadline:
                    raise LaunchError(f"vllm serve was not ready in {timeout:g} s:\n{_tail(log)}")
                time.sleep(0.25)
            yield f"http://{_HOST}:{port}"
        finally:
            _stop(process)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return probe.getsockname()[1]


def _is_healthy(port: int) -> bool:
    with closing(HTTPConnection(_HOST, port, timeout=5)) as connection, suppress(OSError):
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False


def _tail(log: IO[bytes]) -> str:
    start = max(os.fstat(log.fileno()).st_size - _LOG_TAIL_BYTES, 0)
    return os.pread(log.fileno(), _LOG_TAIL_BYTES, start).decode(errors="replace")


def _stop(process: subprocess.Popen[bytes]) -> None:
    # A terminal that closes may send its signal twice.
    with suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
        process.terminate()
        process.wait(15)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
