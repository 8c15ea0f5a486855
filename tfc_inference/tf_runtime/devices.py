"""The one place that decides how to run: device, precision, XLA, threads and batch size."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from tfc_inference import errors, options
from tfc_inference.system import machine, startup
from tfc_inference.system import threads as threads_lib
from tfc_inference.tf_runtime import determinism, gpu_trial

_T = TypeVar("_T")
CPU = "/CPU:0"
# Small enough for every core to work on one image, and for 12 megapixels to fit in 2 GB.
_USUAL_TILE = 512
# The same for a large image and a model that needs more memory. It takes a little more time.
_LEAN_TILE = 384
_SMALLEST_TILE = 128
# A GPU's tile with its margins: three of them span a phone's photo.
_GPU_TILE = 1376
# XLA compiles once for each shape. So small windows are padded to the first of these squares that
# fits, and larger ones to multiples of the step.
_PADDED_SQUARES, _PADDING_STEP = (128, 256), 64
# What a process needs for TensorFlow and a model, and for each pixel of its image.
_PROCESS_BYTES, _PIXEL_BYTES = 1000 * 2 ** 20, 110
# What the activations of one tile need.
_THREAD_BYTES = 500 * 2 ** 20
# With more cores, the stages outside the search may need TensorFlow's own threads.
_FEW_CORES = 8
# The share of the cores that a worker of a batch job has.
_most_threads: int | None = None
_applied = contextvars.ContextVar["DeviceConfig | None"]("applied", default=None)


@dataclasses.dataclass(frozen=True)
class DeviceConfig:
  """Only `threads` has no say in a file's bytes.

  Attributes:
    device: TensorFlow's name for it.
    dtype: What the search's convolutions run in.
    xla: Whether the search is compiled by XLA, for a few padded shapes.
    threads: How many tiles are refined at once.
    tile_side: The longest side of a tile with its margins, or None for the usual size.
    batch_pixels: How many pixels of images of one size are refined together.
  """

  device: str = CPU
  dtype: str = "float32"
  xla: bool = False
  threads: int = 1
  tile_side: int | None = None
  batch_pixels: int = 0

  def __str__(self) -> str:
    return f"{self.device.split('device:')[-1].strip('/')} in {self.dtype}" + (
        " with XLA" if self.xla else "")

  @property
  def is_gpu(self) -> bool:
    return "GPU" in self.device

  def tile_for(self, margin: int, is_lean: bool = False) -> int:
    """The longest side of a tile without its `margin`."""
    if self.tile_side:
      return max(self.tile_side - 2 * margin, _SMALLEST_TILE)
    return _LEAN_TILE if is_lean else _USUAL_TILE

  def batch_size(self, height: int, width: int) -> int:
    """How many images of this size are refined together."""
    height, width = padded_shape(height, width) if self.xla else (height, width)
    return max(self.batch_pixels // (height * width), 1)

  def leaner(self) -> "DeviceConfig | None":
    """What to try after running out of memory, if anything."""
    side = (self.tile_side or _USUAL_TILE) // 2
    if side < _SMALLEST_TILE:
      return None
    return dataclasses.replace(self, tile_side=side, threads=1)

  @contextlib.contextmanager
  def applied(self) -> Iterator[None]:
    """Places this thread's work, and makes a GPU and NumPy repeat their results."""
    with startup.import_tensorflow().device(self.device), threads_lib.single_blas(), (
        determinism.repeatable() if self.is_gpu else contextlib.nullcontext()):
      token = _applied.set(self)
      try:
        yield
      finally:
        _applied.reset(token)


def each(function: Callable[[_T], Any], tiles: Sequence[_T]) -> list[Any]:
  """`map`, on the threads of the config that is applied."""
  if (config := _applied.get()) is None or min(config.threads, len(tiles)) < 2:
    return list(map(function, tiles))
  alone = dataclasses.replace(config, threads=1)

  def placed(tile: _T) -> Any:
    with alone.applied():
      return function(tile)

  pool = futures.ThreadPoolExecutor(config.threads)
  try:
    return list(pool.map(placed, tiles))
  finally:
    pool.shutdown(cancel_futures=True)


def padded_shape(height: int, width: int) -> tuple[int, int]:
  fitting = ((side, side) for side in _PADDED_SQUARES if max(height, width) <= side)
  return next(fitting, (height + -height % _PADDING_STEP, width + -width % _PADDING_STEP))


def for_gpu(device: str, has_bfloat16: bool) -> DeviceConfig:
  return DeviceConfig(device, "bfloat16" if has_bfloat16 else "float16", xla=True,
                      tile_side=_GPU_TILE, batch_pixels=2 ** 22)


def for_cpu() -> DeviceConfig:
  # XLA is many times slower than oneDNN here.
  return DeviceConfig(dtype="bfloat16" if _has_fast_bfloat16() else "float32",
                      threads=_tile_threads())


def _tile_threads() -> int:
  return max(min(_most_threads or machine.cores(),
                 (machine.memory() - _PROCESS_BYTES) // _THREAD_BYTES), 1)


def choose(device: str | None = None, xla: str | None = None) -> list[DeviceConfig]:
  """Returns a config for each device to use. Each argument is its flag's, or None for auto."""
  options.check_choice("device", device, options.DEVICES)
  configs = [] if device == "cpu" else _gpu_configs()
  if not configs and device == "gpu":
    raise errors.Error(f"no GPU is usable: {_why_no_gpu()}")
  if not configs and device != "cpu" and (may_use_gpu(device) or gpu_trial.failure()):
    _warn_of_fallback()
  return [config if xla in (None, "auto") else dataclasses.replace(config, xla=xla == "on")
          for config in configs or [for_cpu()]]


def may_use_gpu(device: str | None) -> bool:
  """False is certain, and costs no import of TensorFlow."""
  return device == "gpu" or (
      device != "cpu" and machine.has_gpu_driver() and not _are_gpus_hidden())


def limit_threads(threads: int) -> None:
  """For a worker's process, before it imports TensorFlow."""
  global _most_threads
  _most_threads = threads
  for pool in ("INTRAOP", "INTEROP"):
    os.environ.setdefault(f"TF_NUM_{pool}_THREADS", str(threads))
  os.environ.setdefault("OMP_NUM_THREADS", str(threads))


def expect_search(sizes: Iterable[tuple[int, int] | None]) -> None:
  """For a process that is all ours and will refine images of these sizes, before any is coded.

  Where tiles keep every core busy, TensorFlow's own threads only slow the search.
  """
  cores = machine.cores()
  counts = (math.prod(-(-side // _USUAL_TILE) for side in size or (1,)) for size in sizes)
  if _tile_threads() == cores <= _FEW_CORES and all(
      count == cores or count >= 2 * cores for count in counts):
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")


def processes(largest_pixels: int, model_bytes: int = 0) -> int:
  """How many workers of a batch job fit, if their model takes so much more than a bundled one."""
  each = _PROCESS_BYTES + model_bytes + _THREAD_BYTES + _PIXEL_BYTES * largest_pixels
  return max(min(machine.cores(), int(.8 * machine.memory()) // each), 1)


def _gpu_configs() -> list[DeviceConfig]:
  if gpu_trial.failure():
    return []
  config = startup.import_tensorflow().config
  has_bfloat16 = all(
      config.experimental.get_device_details(gpu).get("compute_capability", (0, 0)) >= (8, 0)
      for gpu in config.get_visible_devices("GPU"))
  return [for_gpu(gpu.name, has_bfloat16) for gpu in config.list_logical_devices("GPU")]


@functools.cache
def _warn_of_fallback() -> None:
  errors.log.warning("running on the CPU, since %s", _why_no_gpu())


def _are_gpus_hidden() -> bool:
  return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


def _why_no_gpu() -> str:
  if cause := gpu_trial.failure():
    return (f"a trial on the GPU failed ({cause}); install the 'gpu' extra, and set "
            "TF_CPP_MIN_LOG_LEVEL=0 to see more")
  if not startup.import_tensorflow().test.is_built_with_cuda():
    return "this system's TensorFlow is built without CUDA; use Linux on x86-64, or WSL2"
  if _are_gpus_hidden():
    return "CUDA_VISIBLE_DEVICES hides them all; unset it"
  if not machine.has_gpu_driver():
    return "NVIDIA's driver was not found; install it, or use the CPU"
  return ("TensorFlow found no GPU or could not load the CUDA libraries; install the 'gpu' "
          "extra, and set TF_CPP_MIN_LOG_LEVEL=0 to see what is missing")


def _has_fast_bfloat16() -> bool:
  """Whether the CPU has it, and oneDNN is on and may use it."""
  limit = os.environ.get("ONEDNN_MAX_CPU_ISA", "ALL").upper()
  allowed = any(name in limit for name in ("ALL", "DEFAULT", "BF16", "AMX"))
  return allowed and _uses_onednn() and machine.multiplies_bfloat16()


def cpu_can_train_in_bfloat16() -> bool:
  """TensorFlow's own kernels emulate it anywhere, but oneDNN's may abort."""
  return _has_fast_bfloat16() or not _uses_onednn()


def _uses_onednn() -> bool:
  return startup.import_tensorflow("tensorflow.python.util._pywrap_util_port").IsMklEnabled()
