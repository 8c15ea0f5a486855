import os
import types

import helpers
import pytest
import tensorflow as tf
from PIL import Image
from tensorflow.python.framework import config

from tfc_inference import Error, compress, decompress, load_model
from tfc_inference.models import loading
from tfc_inference.networks import numpy_backend
from tfc_inference.system import machine
from tfc_inference.tf_runtime import devices, gpu_trial

without_gpu = pytest.mark.skipif(bool(tf.config.list_physical_devices("GPU")), reason="has a GPU")


@without_gpu
@pytest.mark.parametrize("command", [
    ("compress", "in.png"), ("decompress", helpers.GOLDEN / "plain.tfci", "out.png"),
    ("compress", "--input_glob", "*.png", "--output_dir", "out"),
    ("train", "--train_glob", "*.png", "--train_path", "log"),
    ("evaluate", "--input_glob", "*.png", "--output_dir", "out")], ids=lambda words: words[0])
def test_a_missing_gpu_is_one_line_and_nothing_is_written(cli, tmp_path, command):
  cli(*command, "--device", "gpu").failed_with("no GPU is usable")
  assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["in.png"]


@without_gpu
def test_the_api_takes_a_device(tiny):
  data = compress(tiny, helpers.photo(), steps=0, device="cpu")
  for call in (lambda: compress(tiny, helpers.photo(), device="gpu"),
               lambda: decompress(tiny, data, device="gpu")):
    with pytest.raises(Error, match="no GPU is usable"):
      call()


@without_gpu
def test_a_gpu_whose_libraries_do_not_load_is_reported(cli, monkeypatch):
  monkeypatch.setattr(machine, "has_gpu_driver", lambda: True)
  monkeypatch.setattr(tf.test, "is_built_with_cuda", lambda: True)
  monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
  devices._warn_of_fallback.cache_clear()
  line, _ = cli("compress", "in.png", "--steps", 0).succeeded().err
  assert "running on the CPU" in line and "'gpu' extra" in line


@pytest.mark.parametrize("capability, dtype", [((7, 5), "float16"), ((8, 0), "bfloat16")])
def test_a_gpu_gets_bfloat16_where_it_has_it(monkeypatch, capability, dtype):
  gpus = [types.SimpleNamespace(name=f"/device:GPU:{index}") for index in range(2)]
  monkeypatch.setattr(gpu_trial, "failure", lambda: None)
  monkeypatch.setattr(tf.config, "list_logical_devices", lambda kind: gpus)
  monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: gpus)
  monkeypatch.setattr(tf.config.experimental, "get_device_details",
                      lambda gpu: {"compute_capability": capability})
  assert list(map(str, devices.choose())) == [f"GPU:{i} in {dtype} with XLA" for i in range(2)]
  assert not devices.choose(xla="off")[0].xla
  assert [(each.is_gpu, each.xla) for each in devices.choose("cpu", "on")] == [(False, True)]


def test_a_gpu_repeats_its_results_and_the_process_is_left_as_it_was(tiny, monkeypatch):
  def settings():
    return config.is_op_determinism_enabled(), config.tensor_float_32_execution_enabled()

  seen, read = [], tiny.read
  monkeypatch.setattr(tiny, "read", lambda data: seen.append(settings()) or read(data))
  monkeypatch.setattr(devices.DeviceConfig, "is_gpu", True)
  compress(tiny, helpers.photo(), steps=2)
  assert set(seen) == {(True, False)}
  assert settings() == (False, True)


@pytest.mark.parametrize("path", [helpers.TINY, helpers.TINY_BITS_BACK, helpers.TINY_PYRAMID])
def test_deterministic_kernels_need_no_global_seed(path, monkeypatch):
  tf.random.set_seed(None)
  monkeypatch.setattr(devices.DeviceConfig, "is_gpu", True)
  model = load_model(path)
  data = compress(model, helpers.photo(), steps=2)
  assert decompress(model, data).shape == helpers.photo().shape


@pytest.mark.parametrize("name", ["photo-1", "pyramid-1", "pyramid-2"])
def test_asking_for_a_gpu_decodes_on_tensorflow(bundled, monkeypatch, name):
  data = (helpers.GOLDEN / f"{name}.tfci").read_bytes()
  expected = decompress(bundled, data)
  monkeypatch.setattr(devices, "choose", lambda device: [devices.DeviceConfig()])
  monkeypatch.delattr(numpy_backend, "coding")
  assert helpers.distance(decompress(bundled, data, device="gpu"), expected) <= 1


@pytest.mark.parametrize("job", [["in.png"], ["--input_glob", "in.png", "--output_dir", "out"]])
@pytest.mark.parametrize("size, flags, machines, given, expected", [
    ((513, 513), [], (2, 2 ** 34), None, "1"), ((513, 513), [], (2, 2 ** 34), "3", "3"),
    ((512, 1536), [], (2, 2 ** 34), None, None), ((513, 513), [], (2, 2 ** 30), None, None),
    ((513, 513), ["--steps", 0], (2, 2 ** 34), None, None),
    ((512, 768), [], (2, 2 ** 34), None, "1"),
    ((1, 9000), [], (8, 2 ** 34), None, "1"), ((1, 9000), [], (9, 2 ** 34), None, None)])
def test_tensorflow_gets_one_thread_where_tiles_fill_the_cores(cli, monkeypatch, job, size, flags,
                                                               machines, given, expected):
  def load(path):
    raise Error(f"loading with {os.environ.get('TF_NUM_INTRAOP_THREADS')} threads")

  monkeypatch.setattr(loading, "load", load)
  monkeypatch.setattr(machine, "cores", lambda: machines[0])
  monkeypatch.setattr(machine, "memory", lambda: machines[1])
  monkeypatch.delenv("TF_NUM_INTRAOP_THREADS")
  if given:
    monkeypatch.setenv("TF_NUM_INTRAOP_THREADS", given)
  Image.new("RGB", size).save("in.png")
  cli("compress", *job, *flags).failed_with(f"loading with {expected} threads")


@pytest.mark.parametrize("own, limits", [
    ("0::/pod/box", {"pod/memory.max": 3 * 2 ** 29, "pod/box/memory.max": "max",
                     "pod/box/cpu.max": "50000 100000", "cpu.max": "max 100000"}),
    ("4:memory:/box\n3:cpu,cpuacct:/box", {
        "memory/memory.limit_in_bytes": 3 * 2 ** 29, "cpu/box/cpu.cfs_quota_us": 100000,
        "cpu/box/cpu.cfs_period_us": 100000, "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000})], ids=["version 2", "version 1"])
def test_a_containers_limits_count(tmp_path, monkeypatch, own, limits):
  monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
  monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
  monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(8), raising=False)
  assert machine.cores() == 8
  assert devices.processes(10 ** 6) > devices.processes(10 ** 9) == 1
  for name, text in (limits | {"own": own}).items():
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(f"{text}\n")
  assert (machine.cores(), machine.memory(), devices.processes(1)) == (1, 3 * 2 ** 29, 1)
