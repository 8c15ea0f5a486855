"""The memory that a batch of small files of mixed sizes holds as it goes on."""

import argparse
import subprocess
import sys
import tempfile

import common
import numpy as np
import psutil
from PIL import Image


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to compress.")
  parser.add_argument("image", help="The files are crops of it.")
  parser.add_argument("--files", type=int, default=1000)
  args, flags = parser.parse_known_args()
  source, random = Image.open(args.image).convert("RGB"), np.random.default_rng(0)
  with tempfile.TemporaryDirectory() as folder:
    for index in range(args.files):
      width, height = random.integers(16, 161, 2).tolist()
      source.crop((0, 0, width, height)).save(f"{folder}/{index}.png")
    job = subprocess.Popen(
        [*common.SGA, "-V", "compress", "--input_glob", f"{folder}/*.png", "--output_dir",
         f"{folder}/out", "--jobs", "1", *flags],
        stdout=subprocess.PIPE, env=common.plain_environment() | {"PYTHONUNBUFFERED": "1"})
    process = psutil.Process(job.pid)
    for done, _ in enumerate(job.stdout or (), 1):
      # After the last file there is no process to ask.
      if done in (*range(100, args.files, 100), args.files - 1):
        held = sum(each.memory_info().rss for each in [process, *process.children(True)])
        print(f"{done} files: {held / 1e6:.0f} MB", flush=True)
    sys.exit(job.wait())


if __name__ == "__main__":
  main()
