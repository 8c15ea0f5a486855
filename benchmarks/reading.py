"""Whole-process time and memory of decompress, beside an earlier version and beside AVIF."""

import argparse
import io
import pathlib
import sys
import tempfile
from concurrent import futures

import common
import numpy as np
from PIL import Image

# What a reader of AVIF files does for the same job.
TO_PNG = "import sys, PIL.Image as i; i.open(sys.argv[1]).save(sys.argv[2], compress_level=2)"


def avif_of_size(png: pathlib.Path, size: int) -> bytes:
  """The largest that is no larger."""
  image = Image.open(png)

  def coded(quality: int) -> bytes:
    image.save(output := io.BytesIO(), "AVIF", quality=quality, subsampling="4:4:4", speed=9)
    return output.getvalue()

  lowest, highest = 0, 100
  while highest - lowest > 4:
    middle = (lowest + highest) // 2
    lowest, highest = (middle, highest) if len(coded(middle)) <= size else (lowest, middle)
  return coded(lowest)


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("files", nargs="+", type=pathlib.Path, help="Of a bundled model.")
  parser.add_argument("--earlier", metavar="CHECKOUT", help="Another version, to run side by side.")
  parser.add_argument("--runs", type=int, default=5, help="The median of so many is given.")
  args = parser.parse_args()
  print("| Pixels | Reader | Seconds | Memory |")
  for path in args.files:
    with tempfile.TemporaryDirectory() as folder:
      png, avif = pathlib.Path(folder, "a.png"), pathlib.Path(folder, "a.avif")
      commands = {"This version": [*common.SGA, "decompress", path, png]}
      common.run(commands["This version"])
      # A child's peak memory starts at its parent's, so this process must stay small.
      with Image.open(png) as image, futures.ProcessPoolExecutor(1) as pool:
        avif.write_bytes(pool.submit(avif_of_size, png, path.stat().st_size).result())
      if args.earlier:
        commands["Earlier"] = [sys.executable, f"{args.earlier}/examples/sga.py", "decompress",
                               path, png]
      commands["AVIF"] = [sys.executable, "-c", TO_PNG, avif, png]
      runs = [[common.run(command) for command in commands.values()] for _ in range(args.runs)]
    for name, (seconds, memory) in zip(commands, np.median(runs, 0), strict=True):
      print(f"| {image.width}x{image.height} | {name} | {seconds:.2f} | {1000 * memory:.0f} MB |",
            flush=True)


if __name__ == "__main__":
  main()
