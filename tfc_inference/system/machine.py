"""What this machine has, and how much of it this process may use."""

import contextlib
import ctypes
import functools
import math
import os
import pathlib
import sys

_CGROUPS = pathlib.Path("/sys/fs/cgroup")
_OWN_CGROUPS = pathlib.Path("/proc/self/cgroup")


def cores() -> int:
  allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
  counts = [allowed or 1]
  shares = [*_limits("", "cpu.max"), *(
      quota + period for quota, period in zip(
          _limits("cpu", "cpu.cfs_quota_us"), _limits("cpu", "cpu.cfs_period_us"), strict=False))]
  counts += [math.ceil(int(quota) / int(period)) for quota, period in shares if quota.isdigit()]
  return min(counts)


def share_of_cores() -> int:
  """How many threads this process should use. `OMP_NUM_THREADS` is how data loaders say it."""
  limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
  return min(cores(), int(limit)) if limit.isdecimal() and int(limit) else cores()


def memory() -> int:
  """In bytes. A container's limit counts."""
  import psutil  # Reading a small file does without it, and starts sooner.
  limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
  return min([psutil.virtual_memory().total,
              *(int(limit) for limit, in limits if limit.isdigit())])


def release_memory() -> None:
  """Gives freed memory back to the system. glibc keeps each thread's for that thread alone."""
  if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
    trim(0)


def _limits(controller: str, name: str) -> list[list[str]]:
  """The words of a control file, in this process's cgroup and in each one above it."""
  found = []
  for line in _text(_OWN_CGROUPS).splitlines():
    _, controllers, path = line.split(":", 2)
    if controller in controllers.split(","):
      own = pathlib.PurePosixPath(path.lstrip("/"))
      found += [_text(_CGROUPS / controller / folder / name).split()
                for folder in (own, *own.parents)]
  return [words for words in found if words]


def _text(path: pathlib.Path) -> str:
  """Empty on a system without this file."""
  with contextlib.suppress(OSError):
    return path.read_text("utf-8", "replace")
  return ""


@functools.cache
def instruction_sets() -> str:
  """The CPU's, as Linux lists them. Other systems do not tell."""
  lines = _text(pathlib.Path("/proc/cpuinfo")).splitlines()
  return next((line for line in lines if line.startswith(("flags", "Features"))), "")


def multiplies_bfloat16() -> bool:
  """Whether the CPU does so natively. Where that is unknown, float32 is safe."""
  return "avx512_bf16" in instruction_sets()


@functools.cache
def has_gpu_driver() -> bool:
  """Answers without TensorFlow's slow import."""
  try:
    ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
  except OSError:
    return False
  return True
