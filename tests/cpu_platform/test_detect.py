"""The platform steps in only where vLLM has nothing else."""

import os
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import vllm.platforms

from probkv_vllm import cpu_platform
from probkv_vllm.cpu_platform import PLATFORM, detect


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """One with no GPU and no other plugin, to which a test adds."""
    machine = SimpleNamespace(builtin={"cuda": lambda: None}, plugins=[], logger=Mock())
    monkeypatch.setattr(vllm.platforms, "builtin_platform_plugins", machine.builtin)
    monkeypatch.setattr(cpu_platform, "entry_points", lambda group: machine.plugins)
    monkeypatch.setattr(cpu_platform, "logger", machine.logger)
    monkeypatch.setattr(cpu_platform, "_PCI_DEVICES", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    return machine


def plugin(probe):
    return SimpleNamespace(name="other", module="other", load=lambda: probe)


def add_device(bus, address, vendor, kind):
    (bus / address).mkdir()
    (bus / address / "vendor").write_text(f"{vendor}\n")
    (bus / address / "class").write_text(f"{kind}\n")


def test_it_leaves_a_gpu_node_untouched(machine, tmp_path):
    machine.builtin["cuda"] = lambda: "CudaPlatform"
    add_device(tmp_path, "0000:01:00.0", "0x10de", "0x030200")
    os.environ["TRITON_INTERPRET"] = "1"
    assert detect() is None
    assert "CUDA_VISIBLE_DEVICES" not in os.environ
    machine.logger.warning.assert_not_called()


def test_it_yields_to_another_plugin_unless_that_is_switched_off(machine):
    machine.plugins.append(plugin(lambda: "OtherPlatform"))
    assert detect() is None
    os.environ["VLLM_PLUGINS"] = "probkv"
    assert detect() == PLATFORM


def test_idle_and_broken_plugins_do_not_stop_it(machine):
    machine.plugins += [plugin(lambda: None), plugin(Mock(side_effect=ImportError))]
    assert detect() == PLATFORM


def test_a_gpu_that_vllm_cannot_reach_is_named_once(machine, tmp_path):
    add_device(tmp_path, "0000:00:02.0", "0x8086", "0x030000")
    add_device(tmp_path, "0000:02:00.1", "0x10de", "0x040300")
    assert detect() == PLATFORM
    machine.logger.warning.assert_not_called()

    add_device(tmp_path, "0000:02:00.0", "0x10de", "0x030200")
    assert detect() == detect() == PLATFORM
    (warning,) = machine.logger.warning.call_args_list
    assert warning.args[1] == "0000:02:00.0"


def test_triton_is_enabled_only_for_the_interpreter():
    os.environ["TRITON_INTERPRET"] = "1"
    detect()
    assert os.environ["CUDA_VISIBLE_DEVICES"] == ""
    del os.environ["TRITON_INTERPRET"]
    detect()
    assert "CUDA_VISIBLE_DEVICES" not in os.environ


def test_it_stays_out_of_another_vllm(monkeypatch):
    monkeypatch.setattr(vllm, "__version__", "0.37.0")
    assert detect() is None
