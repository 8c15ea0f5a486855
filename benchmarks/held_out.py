"""Compares models by their refined files, on crops of images that training set aside."""

import argparse

import numpy as np
from PIL import Image

import tfc_inference
from tfc_inference import options


def middle(path: str, side: int) -> np.ndarray:
  pixels = np.asarray(Image.open(path).convert("RGB"))
  top, left = (max(length - side, 0) // 2 for length in pixels.shape[:2])
  return pixels[top:top + side, left:left + side]


def rates_and_costs(path: str, cases: list[tuple[np.ndarray, float]]) -> np.ndarray:
  model, rows = tfc_inference.load_model(path), []
  for image, quality in cases:
    data = tfc_inference.compress(model, image, quality=quality)
    bpp = 24 * len(data) / image.size
    error = np.mean((tfc_inference.decompress(model, data) - image.astype(float)) ** 2)
    rows.append((bpp, bpp + options.lambda_of(quality) * error))
  return np.array(rows).T


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--models", nargs="+", required=True, help="The first is the anchor.")
  parser.add_argument("--qualities", nargs="+", type=float, default=[2, 6])
  parser.add_argument("--side", type=int, default=384)
  args = parser.parse_args()
  cases = [(middle(path, args.side), quality) for quality in args.qualities for path in args.images]
  rates, costs = rates_and_costs(args.models[0], cases)
  print("| Model | Estimated bits at equal PSNR | By quality |")
  for path in args.models[1:]:
    # At a slope of lambda, a change in the cost is one in the rate at equal error.
    changes = (rates_and_costs(path, cases)[1] - costs).reshape(len(args.qualities), -1)
    shares = changes.sum(1) / rates.reshape(changes.shape).sum(1)
    print(f"| {path} | {shares.mean():+.2%} | {', '.join(f'{x:+.2%}' for x in shares)} |",
          flush=True)


if __name__ == "__main__":
  main()
