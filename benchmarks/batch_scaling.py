"""The time and the memory of one job on a folder of tiny files, and on ten times as many."""

import argparse
import contextlib
import pathlib
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

import common
import numpy as np
import psutil
from PIL import Image


def measure(arguments: Sequence[str]) -> str:
  """Counts all of the job's processes."""
  before, peak = resource.getrusage(resource.RUSAGE_CHILDREN), 0
  job = psutil.Popen([*common.SGA, *arguments], env=common.plain_environment(), text=True,
                     stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
  while job.poll() is None:
    with contextlib.suppress(psutil.NoSuchProcess):
      peak = max(peak, sum(each.memory_info().rss for each in [job, *job.children(True)]))
    time.sleep(.5)
  if job.returncode:
    sys.exit(f"failed: {arguments}")
  after = resource.getrusage(resource.RUSAGE_CHILDREN)
  seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
  return f"{seconds:.0f} CPU seconds, {peak / 1e6:.0f} MB. {job.stdout.read().strip()}"


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("--files", type=int, nargs="+", default=[2000, 20000])
  parser.add_argument("--model_path", default="pyramid-2")
  parser.add_argument("--decompress", action="store_true", help="Time the way back too.")
  args = parser.parse_args()
  model, random = ["--model_path", args.model_path], np.random.default_rng(0)
  for count in args.files:
    with tempfile.TemporaryDirectory() as folder:
      for index in range(count):
        path = pathlib.Path(folder, "in", str(index // 1000), f"{index % 1000}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(100, 156, (16, 16, 3), np.uint8)).save(path)
      jobs = [["compress", f"{folder}/in", "--output_dir", f"{folder}/out", "--steps", "0"],
              ["decompress", f"{folder}/out", "--output_dir", f"{folder}/back"]]
      for job in jobs[:1 + args.decompress]:
        print(f"{job[0]}, {count} files: {measure([*model, *job])}", flush=True)


if __name__ == "__main__":
  main()
