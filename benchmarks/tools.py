"""What turned colours and the Wiener filter each save, from refined files that were decoded."""

import argparse
import contextlib
from collections.abc import Sequence
from unittest import mock

import numpy as np

import tfc_inference
from tfc_inference.system import startup

startup.prefer_onednn()

from tfc_inference.evaluation import curves
from tfc_inference.images import image_files, metrics
from tfc_inference.models.pyramid import adapter

# The methods of the adapter that are made to find nothing. The first row is the anchor.
LEFT_OUT = {"Neither": ("turn_for", "with_filter"), "Turned colours": ("with_filter",),
            "Wiener filter": ("turn_for",), "Both": ()}


def points(path: str | None, pictures: Sequence[np.ndarray], qualities: Sequence[float],
           left_out: Sequence[str]) -> np.ndarray:
  """The bpp and PSNR of each picture at each quality."""
  model = tfc_inference.load_model(path)

  def point(rgb: np.ndarray, quality: float) -> tuple[float, float]:
    data = tfc_inference.compress(model, rgb, quality=quality)
    error = metrics.mse(rgb, tfc_inference.decompress(model, data))
    return 24 * len(data) / rgb.size, metrics.psnr(error)

  with contextlib.ExitStack() as stack:
    for name in left_out:
      stack.enter_context(mock.patch.object(adapter.Adapter, name, return_value=None))
    return np.array([[point(rgb, quality) for quality in qualities] for rgb in pictures])


def bd_rate(anchor: np.ndarray, rows: np.ndarray) -> float:
  return curves.bd_rate(curves.Curve.through(anchor), curves.Curve.through(rows))


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--model_path")
  args = parser.parse_args()
  pictures = [image_files.read(path).rgb for path in args.images]
  found = {name: points(args.model_path, pictures, args.qualities, left_out)
           for name, left_out in LEFT_OUT.items()}
  anchor = found.pop("Neither")
  print("| Tools | BD-rate against neither | Image by image |")
  for name, rows in found.items():
    each = list(map(bd_rate, anchor, rows))
    print(f"| {name} | {bd_rate(anchor.mean(0), rows.mean(0)):+.1f}% | "
          f"{min(each):+.1f}% to {max(each):+.1f}% |")


if __name__ == "__main__":
  main()
