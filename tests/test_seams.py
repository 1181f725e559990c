"""What probkv does on a vLLM that has changed, and that its lists of seams leave nothing out."""

import ast
import pkgutil
import re
from itertools import chain
from pathlib import Path

import pytest
import vllm
from vllm import EngineArgs
from vllm.plugins import load_general_plugins
from vllm.v1.core import kv_cache_planning
from vllm.v1.core.sched.scheduler import Scheduler as VllmScheduler
from vllm.v1.request import Request
from vllm.v1.worker.gpu.model_runner import GPUModelRunner
from vllm.v1.worker.gpu_worker import Worker

import probkv_vllm
from probkv_vllm import plugin, seams
from probkv_vllm.cpu_platform import seams as cpu
from probkv_vllm.engine import seams as engine
from probkv_vllm.engine.scheduler import seams as scheduler
from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.connectors import seams as connectors
from probkv_vllm.engine.scheduler.events.pool import DiscreetPool
from probkv_vllm.engine.scheduler.groups import CacheGroups
from probkv_vllm.engine.scheduler.scheduler import EvictingScheduler, Scheduler
from probkv_vllm.engine.worker import seams as worker
from probkv_vllm.engine.worker.worker import EvictingWorker
from probkv_vllm.seams import UnsupportedVllm
from probkv_vllm.server import seams as frontend

# To import vLLM's CPU worker would rewrite parts of torch, so only servers check its seams.
PROCESSES = {
    "all": engine.SEAMS,
    "frontend": frontend.SEAMS,
    "scheduler": scheduler.SEAMS,
    "worker": {Worker: worker.WORKER, GPUModelRunner: worker.RUNNER, **worker.SEAMS},
    **connectors.SEAMS,
}
LISTED = {
    seam.partition("(")[0]
    for table in (*PROCESSES.values(), cpu.SEAMS, cpu.RECURRENT)
    for own in table.values()
    for seam in own
}
NOT_VLLMS = {"_replace", "_linear_pointwise"}
FROM_OUR_BASE_CLASSES = {"_connector", "_scheduler", "_blocks", "_others", "_own_load", "_end"}


@pytest.mark.parametrize("process", PROCESSES)
def test_this_vllm_has_every_seam(process):
    assert list(seams.missing(PROCESSES[process])) == []


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (EvictingScheduler, VllmScheduler),
        (EvictingWorker, Worker),
        (ArenaManager, ArenaManager.__base__),
        (CacheGroups, CacheGroups.__base__),
        (DiscreetPool, DiscreetPool.__base__),
    ],
    ids=lambda kind: kind.__name__,
)
def test_every_override_is_listed(ours, theirs):
    overrides = {name for name in vars(ours) if hasattr(theirs, name) and re.match("_?[a-z]", name)}
    assert overrides
    assert overrides - {"_abc_impl"} <= LISTED


def test_every_private_name_that_is_not_our_own_is_listed():
    root, used = Path(probkv_vllm.__file__).parent, set()
    for path in chain(
        *((root / name).rglob("*.py") for name in ("engine", "server", "cpu_platform"))
    ):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        private = [n for n in nodes if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr)]
        on_self = [node for node in private if ast.unparse(node.value) == "self"]
        own = {node.attr for node in on_self if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        used |= {node.attr for node in private if node not in on_self or node.attr not in own}
    assert {"_block_hasher", "_bucket_layers", "_null_block"} <= used
    assert used - NOT_VLLMS - FROM_OUR_BASE_CLASSES <= LISTED


def test_a_renamed_method_stops_the_scheduler_by_name(monkeypatch):
    monkeypatch.delattr(VllmScheduler, "_clip_prefill_chunk_end")
    with pytest.raises(UnsupportedVllm, match=r"Scheduler\._clip_prefill_chunk_end\("):
        Scheduler()


def test_a_renamed_function_stops_the_planning_of_the_cache_by_name(monkeypatch):
    monkeypatch.delattr(kv_cache_planning, "_bucket_layers")
    with pytest.raises(UnsupportedVllm, match="_bucket_layers"):
        CacheGroups().get_kv_cache_groups(None, {})


def test_changed_parameters_stop_the_worker_by_name(monkeypatch):
    monkeypatch.setattr(Worker, "sample_tokens", lambda self, grammar: None)
    with pytest.raises(UnsupportedVllm, match=r"Worker\.sample_tokens\(grammar_output\)"):
        getattr(pkgutil.resolve_name(EvictingWorker.__module__), "vllm:v1:worker:gpu_worker:Worker")


def test_a_renamed_attribute_or_class_is_found():
    table = {Request: ["_block_hasher", "_hasher"], "vllm.v1.request:Job": ["tokens"]}
    assert list(seams.missing(table)) == ["Request._hasher", "vllm.v1.request:Job"]


@pytest.fixture
def configure(tiny_llama, monkeypatch):
    """As in a new process, which has yet to load the plugin."""
    load_general_plugins()

    def configure(**backend):
        arguments = EngineArgs(model=tiny_llama, skip_tokenizer_init=True, **backend)
        monkeypatch.setattr(EngineArgs, "create_engine_config", EngineArgs.create_engine_config)
        plugin.register()
        return arguments.create_engine_config()

    return configure


@pytest.mark.parametrize("version", ["0.35.0", "0.37.1", "0.360.0", "dev"])
def test_another_vllm_is_stopped_only_if_it_selects_probkv(configure, monkeypatch, version):
    monkeypatch.setattr(vllm, "__version__", version)
    assert configure().attention_config.backend is None
    with pytest.raises(UnsupportedVllm, match=rf"vLLM 0\.36\.\*, and this is vLLM {version}\."):
        configure(attention_backend="probkv")


def test_a_changed_frontend_is_stopped_only_if_it_selects_probkv(configure, monkeypatch):
    from vllm.v1.engine.output_processor import RequestState

    assert configure(attention_backend="probkv")
    monkeypatch.delattr(RequestState, "_new_completion_output")
    assert configure().attention_config.backend is None
    for selection in ({"attention_backend": "probkv"}, {"attention_config": {"backend": "probkv"}}):
        with pytest.raises(UnsupportedVllm, match=r"RequestState\._new_completion_output"):
            configure(**selection)
