"""Whole-process time and memory: the default, on images from Kodak's size upwards."""

import argparse
import itertools
import os
import sys
import tempfile

import common
import numpy as np
from PIL import Image


def mosaic(paths: list[str], megapixels: float) -> Image.Image:
  """A large 4:3 picture with the detail of real photos."""
  height, width = (round(side * (megapixels / 12) ** .5) for side in (3000, 4000))
  canvas = Image.new("RGB", (width, height))
  places = ((x, y) for y in range(0, height, 512) for x in range(0, width, 512))
  for index, place in enumerate(places):
    canvas.paste(Image.open(paths[index % len(paths)]).crop((0, 0, 512, 512)), place)
  return canvas


def cost(original: str, coded: str) -> float:
  """At the default quality's lambda, from the files that the two commands left."""
  image, decoded = (np.asarray(Image.open(path), float) for path in (original, coded + ".png"))
  return 24 * os.path.getsize(coded) / image.size + .01 * float(np.mean((image - decoded) ** 2))


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", help="At least 512x512. The first is the small case.")
  parser.add_argument("--megapixels", type=float, nargs="*", default=[1, 12])
  parser.add_argument("--earlier", metavar="CHECKOUT", help="Another version, to run side by side.")
  parser.add_argument("--earlier_up_to", type=float, default=1, metavar="MEGAPIXELS",
                      help="Larger images are left to this version.")
  args = parser.parse_args()
  versions = {"this": common.SGA}
  if args.earlier:
    versions["earlier"] = [sys.executable, f"{args.earlier}/examples/sga.py"]
  cases = [Image.open(args.images[0]).convert("RGB")] + [
      mosaic(args.images, size) for size in args.megapixels]
  print("| Pixels | Version | Compress | Per megapixel | Memory | Decompress | Memory | Cost |")
  with tempfile.TemporaryDirectory() as folder:
    path, coded = f"{folder}/image.bmp", f"{folder}/image.tfci"
    for image, (version, sga) in itertools.product(cases, versions.items()):
      megapixels = image.width * image.height / 1e6
      if version == "earlier" and round(megapixels, 1) > args.earlier_up_to:
        continue
      image.save(path)
      seconds, memory = common.run([*sga, "compress", path, coded])
      decoding, decoding_memory = np.median(
          [common.run([*sga, "decompress", coded])
           for _ in range(3 if megapixels < 1 else 1)], 0)
      print(f"| {image.width}x{image.height} | {version} | {seconds:.0f} s | "
            f"{seconds / megapixels:.0f} s | {memory:.1f} GB | {decoding:.1f} s | "
            f"{decoding_memory:.1f} GB | {cost(path, coded):.4f} |", flush=True)


if __name__ == "__main__":
  main()
