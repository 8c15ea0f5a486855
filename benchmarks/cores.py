"""Whole-process times on one core and on all: for one large image, and for a batch."""

import argparse
import os
import shutil
import tempfile

import common
import processes


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", help="The batch. Each is at least 512x512.")
  parser.add_argument("--megapixels", type=float, default=3, help="Of the large image.")
  args = parser.parse_args()
  cores = len(os.sched_getaffinity(0))
  large = processes.mosaic(args.images, args.megapixels)
  print(f"| Job | One core | {cores} cores | Times faster |")
  with tempfile.TemporaryDirectory() as folder:
    large.save(f"{folder}/large.bmp")
    os.mkdir(f"{folder}/small")
    for path in args.images:
      shutil.copy(path, f"{folder}/small")
    for title, pattern in ((f"{large.width}x{large.height}", "large.bmp"),
                           (f"{len(args.images)} images", "small/*")):
      one, every = (common.run([*common.SGA, "compress", "--input_glob", f"{folder}/{pattern}",
                                "--output_dir", tempfile.mkdtemp(dir=folder)], count)[0]
                    for count in (1, cores))
      print(f"| {title} | {one:.0f} s | {every:.0f} s | {one / every:.2f} |", flush=True)


if __name__ == "__main__":
  main()
