"""Tries the GPUs that TensorFlow lists, in a process of their own.

A missing part of cuDNN, `ptxas` or libdevice shows only at the first convolution or compilation,
and may abort the process.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import pathlib
import re
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from tfc_inference.system import startup

# The driver may first have to compile TensorFlow's kernels for a GPU that is newer than they are.
_MOST_SECONDS = 600
_PROGRAM = ("import sys; sys.path[:] = {path!r}; from tfc_inference.tf_runtime import gpu_trial; "
            "gpu_trial.exercise({names!r})")
# Another process, which may be ours, holds the GPU in exclusive mode, or holds its memory.
_TAKEN = re.compile("busy or unavailable|DEVICE_UNAVAILABLE|out.of.memory|ALLOC_FAILED|OOM when",
                    re.IGNORECASE)
_LOG_PREFIX = re.compile(r"^.*?\.(cc|h):\d+\] ")
_NO_CAUSE = re.compile(r"\s|\*\*\* |Please make sure|$")
# Neither has these folders in its search path: cuDNN 8.9 looks for NVRTC in `nvidia/nvrtc`.
# A library that is already loaded is found by its name alone.
_OUT_OF_REACH = ("cuda_nvrtc/lib/libnvrtc.so.*", "cuda_cupti/lib/libcupti.so.*",
                 "nvshmem/lib/libnvshmem_host.so.?")


@functools.cache
def failure() -> str | None:
  """Why the visible GPUs cannot be used, or None. Call it before work is placed on one."""
  gpus = startup.import_tensorflow().config.get_visible_devices("GPU")
  if not gpus:
    return None
  load_cuda_libraries()
  return failure_of([gpu.name for gpu in gpus])


def hide_failing() -> None:
  """For a process that is all ours. TensorFlow puts on a GPU whatever has no device of its own."""
  if failure():
    with contextlib.suppress(RuntimeError):  # It has already started. The search still avoids it.
      startup.import_tensorflow().config.set_visible_devices([], "GPU")


def failure_of(names: Sequence[str]) -> str | None:
  """What stopped `exercise` on these physical devices, or None."""
  program = _PROGRAM.format(path=list(map(str, sys.path)), names=list(names))
  settings = {startup.LOG_LEVEL: "0" if startup.logs_are_wanted() else "2",
              "TF_FORCE_GPU_ALLOW_GROWTH": "true"}
  try:
    result = subprocess.run(
        [sys.executable or "", "-c", program], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT, env=os.environ | settings, timeout=_MOST_SECONDS,
        text=True, errors="replace")
  except subprocess.TimeoutExpired:
    return f"it did not finish in {_MOST_SECONDS} seconds"
  except OSError:  # An embedded Python has no program to start, which is not the GPU's fault.
    return None
  if startup.logs_are_wanted():
    print(result.stdout, end="", file=sys.stderr)
  if not result.returncode or _TAKEN.search(result.stdout):
    return None
  causes = [line for line in result.stdout.splitlines() if not _NO_CAUSE.match(line)]
  return _LOG_PREFIX.sub("", causes[-1])[:200] if causes else f"status {result.returncode}"


def exercise(names: Sequence[str]) -> None:
  """The other process: uses cuDNN in both directions, cuBLAS, and XLA with libdevice."""
  if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # An abort would leave gigabytes behind.
  load_cuda_libraries()
  tf = startup.import_tensorflow()

  def step(x: Any, kernel: Any) -> Any:
    with tf.GradientTape() as tape:
      tape.watch([x, kernel])
      y = tf.math.erfc(tf.nn.conv2d(x, kernel, 1, "SAME") @ tf.eye(8))
    return tf.linalg.global_norm(tape.gradient(y, [x, kernel]))

  try:
    listed = {device.name: device for device in tf.config.list_physical_devices()}
    devices = [listed[name] for name in names]
    tf.config.set_visible_devices(devices, devices[0].device_type)
    for device in tf.config.list_logical_devices(devices[0].device_type):
      with tf.device(device.name):
        for function in (step, tf.function(step, jit_compile=True, autograph=False)):
          float(function(tf.zeros([1, 16, 16, 8]), tf.zeros([3, 3, 8, 8])))
  except Exception as error:
    # TensorFlow puts the cause after a traceback, and names the node and the operation around it.
    text = re.sub(r"\{\{.*?\}\} ?|\[\[.*?\]\]|\[Op:.*", "", str(error))
    sys.exit(text.strip() or type(error).__name__)


def load_cuda_libraries() -> None:
  """Does nothing without NVIDIA's wheels, as the system may have its own CUDA."""
  spec = importlib.util.find_spec("nvidia")
  for folder in (spec and spec.submodule_search_locations) or ():
    for pattern in _OUT_OF_REACH:
      for path in sorted(pathlib.Path(folder).glob(pattern)):
        with contextlib.suppress(OSError):  # The GPU's trial tells whether it is missed.
          ctypes.CDLL(str(path))
