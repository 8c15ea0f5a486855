"""A sheet to look at: crops from `--metric perceptual`, beside AVIF of the same size."""

import argparse

import held_out
import numpy as np
from PIL import Image, ImageDraw

import tfc_inference
from tfc_inference.evaluation import classical

SIDE, CAPTION = 192, 14


def tile(rgb: np.ndarray, left: int, top: int, caption: str) -> np.ndarray:
  image = Image.new("RGB", (SIDE + 4, SIDE + CAPTION + 4), "white")
  image.paste(Image.fromarray(rgb[top:top + SIDE, left:left + SIDE]), (0, CAPTION))
  ImageDraw.Draw(image).text((0, 1), caption, "black")
  return np.asarray(image)


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("output", help="A WebP or PNG file. Both are written losslessly.")
  parser.add_argument("crops", nargs="+", metavar="IMAGE,LEFT,TOP")
  parser.add_argument("--qualities", nargs="+", type=float, default=[1.5, 4])
  args = parser.parse_args()
  model, rows = tfc_inference.load_model(), []
  for path, left, top in (crop.rsplit(",", 2) for crop in args.crops):
    rgb = held_out.middle(path, 2 ** 17)
    pictures = [("original", rgb)]
    for quality in args.qualities:
      ours = tfc_inference.compress(model, rgb, quality=quality, metric="perceptual")
      theirs = classical.encode_near("avif_iq", rgb, len(ours))
      pictures += [(f"perceptual, {len(ours)} bytes", tfc_inference.decompress(model, ours)),
                   (f"AVIF, {len(theirs)} bytes", classical.decode(theirs))]
    rows.append(np.hstack([tile(pixels, int(left), int(top), name) for name, pixels in pictures]))
  Image.fromarray(np.vstack(rows)).save(args.output, lossless=True, method=6, quality=90)


if __name__ == "__main__":
  main()
