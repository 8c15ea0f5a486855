"""What the benchmarks share. Run them on an otherwise idle machine."""

import os
import pathlib
import subprocess
import sys
import time
from collections.abc import Sequence

ROOT = pathlib.Path(__file__).resolve().parents[1]
SGA = [sys.executable, str(ROOT / "examples" / "sga.py")]


def plain_environment() -> dict[str, str]:
  """TensorFlow's defaults, whatever this process has chosen."""
  kept = {name: value for name, value in os.environ.items() if name != "TF_ENABLE_ONEDNN_OPTS"}
  return kept | {"TF_CPP_MIN_LOG_LEVEL": "3", "PYTHONPATH": str(ROOT)}


def run(command: Sequence[object]) -> tuple[float, float]:
  """Returns the seconds and the peak gigabytes of a whole process."""
  started = time.perf_counter()
  process = subprocess.Popen(list(map(str, command)), env=plain_environment())
  _, status, usage = os.wait4(process.pid, 0)
  if status:
    sys.exit(f"failed: {command}")
  return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9
