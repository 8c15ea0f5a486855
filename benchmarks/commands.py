"""Whole-process time and memory of compressing, on images from Kodak's size upwards."""

import argparse
import os
import sys
import tempfile

import common
import numpy as np
from PIL import Image

from tfc_inference.images import metrics

PEER = """
import pathlib, sys, numpy, PIL.Image
from tfc_inference.evaluation import classical
name, source, target = sys.argv[1:]
pathlib.Path(target).write_bytes(classical.encode(name, numpy.asarray(PIL.Image.open(source)), 4))
"""


def mosaic(paths: list[str], megapixels: float) -> Image.Image:
  """A large 4:3 picture with the detail of real photos."""
  height, width = (round(side * (megapixels / 12) ** .5) for side in (3000, 4000))
  canvas = Image.new("RGB", (width, height))
  places = ((x, y) for y in range(0, height, 512) for x in range(0, width, 512))
  for index, place in enumerate(places):
    canvas.paste(Image.open(paths[index % len(paths)]).crop((0, 0, 512, 512)), place)
  return canvas


def rate_and_psnr(original: str, coded: str, decoded: str) -> str:
  image, other = (np.asarray(Image.open(path).convert("RGB")) for path in (original, decoded))
  return (f"{24 * os.path.getsize(coded) / image.size:.4f} | "
          f"{metrics.psnr(metrics.mse(image, other)):.2f} dB")


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", help="At least 512x512. The first is the small case.")
  parser.add_argument("--megapixels", type=float, nargs="*", default=[1, 12])
  parser.add_argument("--runs", type=int, default=3, help="Of the small case, for a median.")
  parser.add_argument("--earlier", metavar="CHECKOUT", help="Another version to compare with.")
  args = parser.parse_args()
  cases = [Image.open(args.images[0]).convert("RGB")] + [
      mosaic(args.images, size) for size in args.megapixels]
  print("| Pixels | Encoder | Time | Memory | Bits per pixel | PSNR |")
  with tempfile.TemporaryDirectory() as folder:
    path = f"{folder}/image.bmp"
    for image in cases:
      image.save(path)
      is_small, commands = image is cases[0], {"The default": [*common.SGA, "compress"]}
      if is_small:
        commands["`--metric perceptual`"] = [*common.SGA, "compress", "--metric=perceptual"]
        commands |= {name: [sys.executable, "-c", PEER, name] for name in ("avif", "avif_slowest")}
      if args.earlier:
        commands["Earlier"] = [sys.executable, f"{args.earlier}/examples/sga.py", "compress"]
      # The encoders take turns, so that a slow spell of the machine hits them all.
      runs = [[common.run([*command, path, f"{folder}/{index}"])
               for index, command in enumerate(commands.values())]
              for _ in range(args.runs if is_small else 1)]
      for index, (name, (seconds, memory)) in enumerate(
          zip(commands, np.median(runs, 0), strict=True)):
        coded = decoded = f"{folder}/{index}"
        if not name.startswith("avif"):
          common.run([*common.SGA, "decompress", coded, decoded := coded + ".png"])
        print(f"| {image.width}x{image.height} | {name} | {seconds:.1f} s | {memory:.2f} GB | "
              f"{rate_and_psnr(path, coded, decoded)} |", flush=True)


if __name__ == "__main__":
  main()
