"""What the benchmarks share. Run them on an otherwise idle machine."""

import os
import pathlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

import numpy as np

ROOT = pathlib.Path(__file__).resolve().parents[1]
SGA = [sys.executable, str(ROOT / "examples" / "sga.py")]


def plain_environment() -> dict[str, str]:
  """TensorFlow's defaults, whatever this process has chosen."""
  kept = {name: value for name, value in os.environ.items() if name != "TF_ENABLE_ONEDNN_OPTS"}
  return kept | {"TF_CPP_MIN_LOG_LEVEL": "3", "PYTHONPATH": str(ROOT)}


def run(command: Sequence[object], cores: int | None = None) -> tuple[float, float]:
  """Returns the seconds and the peak gigabytes of a whole process, on so many of the cores."""
  allowed = sorted(os.sched_getaffinity(0))[:cores]
  started = time.perf_counter()
  process = subprocess.Popen(list(map(str, command)), env=plain_environment(),
                             preexec_fn=lambda: os.sched_setaffinity(0, allowed))
  _, status, usage = os.wait4(process.pid, 0)
  if status:
    sys.exit(f"failed: {command}")
  return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def baseline(model_path: str, images: Sequence[np.ndarray], lambdas: Sequence[float],
             steps: int) -> dict[str, np.ndarray]:
  """Each image's `y`, `z` and `seconds` under the paper's recipe on plain TFC layers."""
  with tempfile.TemporaryDirectory() as folder:
    np.save(f"{folder}/images.npy", images)
    run([sys.executable, ROOT / "benchmarks/baseline.py", model_path, f"{folder}/images.npy",
         ",".join(map(str, lambdas)), steps, f"{folder}/baseline.npz"])
    return dict(np.load(f"{folder}/baseline.npz"))
