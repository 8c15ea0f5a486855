"""Whole-process times on the stack with TFC and on the current one, side by side."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence

import common
import processes
from PIL import Image

# How many times as long the current stack may take.
COMPRESS_LIMIT, SMALL_DECOMPRESS_LIMIT, LARGE_DECOMPRESS_LIMIT = 1.1, 1.3, 2.


def compare(title: str, pythons: Sequence[str], arguments: Sequence[object], runs: int,
            limit: float) -> bool:
  """Prints a row, and tells whether it is within the limit. The stacks take turns."""
  times = [[common.run([python, *common.SGA[1:], *arguments])[0] for python in pythons]
           for _ in range(runs)]
  with_tfc, current = map(statistics.median, zip(*times, strict=True))
  print(f"| {title} | {with_tfc:.1f} s | {current:.1f} s | {current / with_tfc:.2f} | {limit} |",
        flush=True)
  return current <= limit * with_tfc


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("tfc_python", help="An interpreter that has tensorflow-compression.")
  parser.add_argument("current_python", help="One that has current TensorFlow.")
  parser.add_argument("images", nargs="+", help="At least 512x512. The first is the small case.")
  parser.add_argument("--model_path", help="Default: the bundled model.")
  parser.add_argument("--runs", type=int, default=5, help="A time is the median of this many.")
  parser.add_argument("--steps", type=int, help="For the small case. Default: as for compress.")
  parser.add_argument("--megapixels", type=float, default=12, help="Of the large case.")
  args = parser.parse_args()
  pythons = args.tfc_python, args.current_python
  model = ["--model_path", args.model_path] if args.model_path else []
  steps = [] if args.steps is None else ["--steps", args.steps]
  mosaic = processes.mosaic(args.images, args.megapixels)
  with tempfile.TemporaryDirectory() as folder:
    small, large = f"{folder}/small.bmp", f"{folder}/large.bmp"
    Image.open(args.images[0]).convert("RGB").save(small)
    mosaic.save(large)
    # These also bring both stacks into the disk's cache.
    for python, path in zip(pythons, (large, small), strict=True):
      common.run([python, *common.SGA[1:], *model, "compress", path, "--steps", 0])
    print("| Command | With TFC | Current | Ratio | Limit |\n|---|---|---|---|---|")
    within = [compare(title, pythons, [*model, *arguments], args.runs, limit)
              for title, arguments, limit in (
                  ("compress, small", ["compress", small, *steps], COMPRESS_LIMIT),
                  ("decompress, small", ["decompress", small + ".tfci"], SMALL_DECOMPRESS_LIMIT),
                  (f"decompress, {mosaic.width}x{mosaic.height}", ["decompress", large + ".tfci"],
                   LARGE_DECOMPRESS_LIMIT))]
  if not all(within):
    sys.exit("the current stack is slower than a limit allows")


if __name__ == "__main__":
  main()
