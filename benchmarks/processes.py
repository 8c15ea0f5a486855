"""Whole-process time and memory: start-up, and images from Kodak's size upwards."""

import argparse
import statistics
import sys
import tempfile

import common
import numpy as np
from PIL import Image


def mosaic(paths: list[str], height: int, width: int) -> Image.Image:
  """A large picture with the detail of real photos."""
  canvas = Image.new("RGB", (width, height))
  places = ((x, y) for y in range(0, height, 512) for x in range(0, width, 512))
  for index, place in enumerate(places):
    canvas.paste(Image.open(paths[index % len(paths)]).crop((0, 0, 512, 512)), place)
  return canvas


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", help="At least 512x512. The first is the small case.")
  parser.add_argument("--megapixels", type=int, nargs="+", default=[12, 48])
  parser.add_argument("--steps", type=int, nargs="+", default=[30, 30], help="One for each size.")
  args = parser.parse_args()
  with tempfile.TemporaryDirectory() as folder:
    cases = [(Image.open(args.images[0]).convert("RGB"), args.steps[0])] + [
        (mosaic(args.images, *(round(k * (size / 12) ** .5) for k in (3000, 4000))), steps)
        for size, steps in zip(args.megapixels, args.steps, strict=True)]
    print("| Pixels | Steps | Compress | Per megapixel | Memory | Decompress | Memory |")
    for index, (image, steps) in enumerate(cases):
      path = f"{folder}/{index}.bmp"
      image.save(path)
      seconds, memory = common.run([*common.SGA, "compress", path, "--steps", steps])
      decode_seconds, decode_memory = common.run([*common.SGA, "decompress", path + ".tfci"])
      print(f"| {image.width}x{image.height} | {steps} | {seconds:.0f} s | "
            f"{seconds / np.prod(image.size) * 1e6:.1f} s | {memory:.1f} GB | "
            f"{decode_seconds:.1f} s | {decode_memory:.1f} GB |", flush=True)
    commands = ([sys.executable, "-c", "import tensorflow_compression"],
                [*common.SGA, "decompress", f"{folder}/0.bmp.tfci"])
    times = [[common.run(command)[0] for command in commands] for _ in range(5)]
    importing, decoding = map(statistics.median, zip(*times, strict=True))
    print(f"Median of 5: import {importing:.2f} s, decompress {decoding:.2f} s")


if __name__ == "__main__":
  main()
