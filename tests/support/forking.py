"""Starts Python programs by forking a process that has already imported vLLM.

Those imports are most of what a server for a tiny model costs.
"""

import math
import os
import runpy
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from multiprocessing import get_context
from subprocess import TimeoutExpired

# The workers are left out, since vLLM's for a CPU rewrites parts of torch as it is imported.
_IMPORTED = (
    "vllm.entrypoints.cli.serve",
    "vllm.entrypoints.cli.benchmark.main",
    "vllm.entrypoints.cli.run_batch",
    "vllm.entrypoints.launchers.app",
    "vllm.model_executor.model_loader",
    "vllm.model_executor.models.transformers",
    "vllm.v1.engine.core",
    "numba",
)
_READ_ON_IMPORT = ("OMP_NUM_THREADS", "TRITON_INTERPRET", "VLLM_SERVER_DEV_MODE")


class Fork:
    """Like `subprocess.Popen` for `python -m MODULE ...`, in a new session and with one log."""

    def __init__(self, command, env, cwd, stdout, **_):
        self._parent = _parent(*((name, env[name]) for name in _READ_ON_IMPORT if name in env))
        _python, _m, *argv = map(str, command)
        self.pid = self._parent.submit(_fork, argv, env, cwd or os.curdir, stdout.name).result()
        self.returncode = None

    def poll(self):
        if self.returncode is None:
            ended, status = self._parent.submit(os.waitpid, self.pid, os.WNOHANG).result()
            self.returncode = os.waitstatus_to_exitcode(status) if ended else None
        return self.returncode

    def wait(self, timeout=None):
        deadline = time.monotonic() + (timeout or math.inf)
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.05)
        return self.returncode

    def terminate(self):
        if self.poll() is None:
            os.kill(self.pid, signal.SIGTERM)


@cache
def _parent(*env):
    return ProcessPoolExecutor(1, get_context("spawn"), _import_vllm, (dict(env),))


def _import_vllm(env):
    os.environ.update(env)
    for name in _IMPORTED:
        import_module(name)
    # vLLM would look at each architecture in a new process, to keep CUDA out of the server's.
    import_module("vllm.model_executor.models.registry")._run_in_subprocess = lambda look: look()
    # An import has asked for GPUs. There are none, but vLLM would not fork its engine after that.
    import_module("torch.cuda")._is_in_bad_fork = lambda: False


def _fork(argv, env, cwd, log):
    if pid := os.fork():
        return pid
    status = 1
    try:
        os.setsid()
        os.chdir(cwd)
        os.environ.update(env)
        for stream in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
        sys.argv, sys.path[:0] = argv, filter(None, env.get("PYTHONPATH", "").split(os.pathsep))
        runpy.run_module(argv[0], run_name="__main__", alter_sys=True)
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
