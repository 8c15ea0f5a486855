"""No test here has a GPU. The trial runs on the CPU, or on a TensorFlow that fails as one does."""

import sys
import types

import helpers
import pytest
import tensorflow as tf

from tfc_inference.cli import main
from tfc_inference.system import startup
from tfc_inference.tf_runtime import devices, gpu_trial

NO_CUDNN = "Could not load library libcudnn_cnn_infer.so.8. Error: libnvrtc.so: cannot open"
ABORTS = f"print({NO_CUDNN!r}, 'Please make sure it is there!', sep='\\n', flush=True); os.abort()"


@pytest.fixture
def gpu(tmp_path, monkeypatch):
  """Lists a GPU here, and gives the trial a TensorFlow that runs one statement."""
  def visible(statement):
    (tmp_path / "tensorflow.py").write_text(
        "import os, time\n"
        "class config:\n"
        "  def list_physical_devices():\n"
        f"    {statement}\n")
    return listed

  listed = [types.SimpleNamespace(name="/physical_device:GPU:0")]
  monkeypatch.syspath_prepend(tmp_path)
  monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: listed)
  monkeypatch.setattr(tf.config, "set_visible_devices", lambda devices, kind: listed.clear())
  gpu_trial.failure.cache_clear()
  devices._warn_of_fallback.cache_clear()
  yield visible
  gpu_trial.failure.cache_clear()


def test_a_sound_device_passes(monkeypatch):
  monkeypatch.setattr(gpu_trial, "_TAKEN", None)  # It may not pass as one that is merely taken.
  assert gpu_trial.failure_of(["/physical_device:CPU:0"]) is None


@pytest.mark.parametrize("statement, cause", [
    (ABORTS, NO_CUDNN), ("os._exit(3)", "status 3"),
    ("os.write(2, b'F0000 00:00:1.5 7 ptx.cc:88] No ptxas\\n*** Check failure ***\\n  @ 0x7f\\n');"
     "os.abort()", "No ptxas"),
    ("raise OSError('Graph error:\\n  File x\\nlibdevice not found\\n\\t [[{{node a}}]] [Op:b]')",
     "libdevice not found"),
    ("raise OSError('cuDevicePrimaryCtxRetain: CUDA_ERROR_OUT_OF_MEMORY')", None),
    ("raise OSError('all CUDA-capable devices are busy or unavailable')", None)],
                         ids=["abort", "silent", "check", "error", "full", "exclusive"])
def test_the_cause_is_one_line_and_a_taken_gpu_is_not_broken(gpu, statement, cause):
  gpu(statement)
  assert gpu_trial.failure() == cause


def test_a_trial_that_hangs_is_a_failure(gpu, monkeypatch):
  gpu("time.sleep(60)")
  monkeypatch.setattr(gpu_trial, "_MOST_SECONDS", .1)
  assert "did not finish" in gpu_trial.failure()


def test_a_python_that_cannot_start_another_keeps_its_gpu(gpu, monkeypatch):
  gpu(ABORTS)
  monkeypatch.setattr(sys, "executable", "")
  assert gpu_trial.failure() is None


def test_after_an_abort_auto_warns_and_goes_on_and_gpu_is_one_line(cli, gpu):
  gpu(ABORTS)
  cli("compress", "in.png", "--device", "gpu").failed_with("no GPU is usable", NO_CUDNN)
  line, _ = cli("compress", "in.png", "--steps", 0).succeeded().err
  assert "running on the CPU" in line and NO_CUDNN in line


def test_a_command_hides_a_failing_gpu_once_it_needs_tensorflow(cli, gpu, monkeypatch):
  listed = gpu(ABORTS)
  monkeypatch.setattr(startup, "after_import", [])
  start = ["sga.py", "--model_path", helpers.TINY]
  assert not main.run([*start, "decompress", str(helpers.GOLDEN / "plain.tfci"), "out.png"],
                      owns_process=True)
  assert listed
  assert not main.run([*start, "compress", "in.png", "--steps", "0"], owns_process=True)
  assert not listed
