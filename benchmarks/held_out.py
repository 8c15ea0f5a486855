"""Compares models by their refined files, on crops of images that training set aside."""

import argparse

import numpy as np
from PIL import Image

import tfc_inference


def middle(path: str, side: int) -> np.ndarray:
  pixels = np.asarray(Image.open(path).convert("RGB"))
  top, left = (max(length - side, 0) // 2 for length in pixels.shape[:2])
  return pixels[top:top + side, left:left + side]


def points(path: str, cases: list[tuple[np.ndarray, float]], steps: int | None,
           shift: float = 0.) -> np.ndarray:
  """The logs of each file's size and of its error."""
  model, rows = tfc_inference.load_model(path), []
  for image, quality in cases:
    data = tfc_inference.compress(model, image, quality=quality + shift, steps=steps)
    error = np.mean((tfc_inference.decompress(model, data) - image.astype(float)) ** 2)
    rows.append((len(data), error))
  return np.log(rows).T


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--models", nargs="+", required=True, help="The first is the anchor.")
  parser.add_argument("--qualities", nargs="+", type=float, default=[2, 6])
  parser.add_argument("--side", type=int, default=384)
  parser.add_argument("--steps", type=int, help="As for compress. 0 compares unrefined files.")
  args = parser.parse_args()
  cases = [(middle(path, args.side), quality) for quality in args.qualities for path in args.images]
  # The anchor's curve is steeper than lambda says, so a change in the cost would mislead.
  low, high = (points(args.models[0], cases, args.steps, shift) for shift in (-.5, .5))
  slopes = (high[0] - low[0]) / (high[1] - low[1])
  print("| Model | Estimated bits at equal PSNR | By quality |")
  for path in args.models[1:]:
    sizes, errors = points(path, cases, args.steps)
    changes = sizes - low[0] - slopes * (errors - low[1])
    shares = np.expm1(changes.reshape(len(args.qualities), -1).mean(1))
    print(f"| {path} | {shares.mean():+.2%} | {', '.join(f'{x:+.2%}' for x in shares)} |",
          flush=True)


if __name__ == "__main__":
  main()
