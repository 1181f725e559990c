"""Each private part of vLLM that the CPU platform leans on, so that an upgrade fails here first.

They are read from the source: importing vLLM's CPU worker would rewrite parts of torch.
"""

import ast
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from probkv_vllm.cpu_platform.ops import LAYER_OPERATORS, OPERATORS

VLLM = Path(find_spec("vllm").origin).parent

GDN = "model_executor/layers/mamba/ops/cpu/gdn_attention.py"

# A file, a function in it, and what that function must still say.
USES = [
    ("platforms/__init__.py", "resolve_current_platform_cls_qualname", "builtin_platform_plugins"),
    ("config/vllm.py", "__post_init__", "async_scheduling is None"),
    ("config/vllm.py", "__post_init__", "apply_config_platform_defaults(self)"),
    ("engine/arg_utils.py", "create_engine_config", "pre_register_and_update()"),
    ("model_executor/layers/utils.py", "dispatch_cpu_unquantized_gemm", "check_cpu_sgl_kernel("),
    ("model_executor/layers/utils.py", "dispatch_unquantized_gemm", "return cpu_unquantized_gemm"),
    ("model_executor/layers/utils.py", "cpu_unquantized_gemm", "cpu_linear(x, weight, bias)"),
    ("_cpu_ops.py", "cpu_fused_moe", "topk_weights, topk_ids, skip_weighted, act, isa)"),
    ("_cpu_ops.py", "cpu_prepack_moe_weight", "prepack_moe_weight(weight, output, isa)"),
    (GDN, "register_cpu_gdn_attention_ops", "op_func=cpu_gdn_attention_core"),
    (GDN, "cpu_gdn_attention_core", "_resolve_layer_name(layer_name)"),
    (GDN, "_conv_buffer_view", "layer.kv_cache[0]"),
    ("utils/cpu_resource_utils.py", "get_available_memory", "cgroup"),
    ("utils/torch_utils.py", "available_cpu_count", "cgroup"),
    ("v1/worker/cpu/warmup.py", "warmup_kernels", "model_runner.scheduler_config.max_num_seqs"),
    ("v1/worker/cpu_worker.py", "__init__", "parallel_config.assigned_physical_gpu_ids"),
    ("v1/worker/cpu_worker.py", "__init__", "torch.ops._C.init_cpu_memory_env("),
    ("v1/worker/cpu_worker.py", "compile_or_warm_up_model", "enable_jit_warmup"),
    ("v1/worker/cpu_worker.py", "determine_available_memory", "self._should_warm_up_model()"),
    ("v1/worker/cpu_worker.py", "determine_available_memory", "model_runner.warming_up_model()"),
    ("v1/worker/gpu_worker.py", "load_model", " set_torch_threads_for_runtime()"),
]


def functions(path, name):
    nodes = ast.walk(ast.parse((VLLM / path).read_text()))
    return [node for node in nodes if isinstance(node, ast.FunctionDef) and node.name == name]


@pytest.mark.parametrize(("path", "name", "phrase"), USES)
def test_vllm_still_has(path, name, phrase):
    assert any(phrase in ast.unparse(function) for function in functions(path, name))


def test_we_supply_every_operator_that_the_runner_calls():
    source = "".join(path.read_text() for path in (VLLM / "v1/worker/cpu").rglob("*.py"))
    (top_k_top_p,) = functions("v1/sample/ops/topk_topp_sampler.py", "apply_top_k_top_p_cpu")
    imported = {node.name for node in ast.walk(top_k_top_p) if isinstance(node, ast.alias)}
    called = {*re.findall(r"\bops\.(\w+)\(", source), *imported, "init_cpu_memory_env"}
    assert called == set(OPERATORS)


@pytest.mark.parametrize(
    "name", sorted(set(OPERATORS) - {"init_cpu_memory_env"} | {"causal_conv1d_update_cpu_vec"})
)
def test_an_operator_takes_as_many_arguments_as_vllm_passes(name):
    (wrapper,) = functions("_cpu_ops.py", name)
    call = wrapper.body[-1].value
    assert ast.unparse(call.func) == f"torch.ops._C.{name}"
    assert len(call.args) == (OPERATORS | LAYER_OPERATORS)[name].__code__.co_argcount
