"""What MS-SSIM and an importance mask gain over the default, from files that were decoded."""

import argparse
import functools
import pathlib
from collections.abc import Iterable

import numpy as np
from scipy import interpolate

import tfc_inference
from tfc_inference.system import startup

startup.prefer_onednn()

from tfc_inference.evaluation import curves
from tfc_inference.images import image_files, metrics
from tfc_inference.search import msssim

# The middle of the picture counts this many times as much as the rest.
FAVOUR, FAVOURED_SHARE = 12, 1 / 7
BPP, PSNR, MSSSIM, MIDDLE = range(4)


def middle(rgb: np.ndarray) -> tuple[slice, ...]:
  margins = (round(length * (1 - FAVOURED_SHARE ** .5) / 2) for length in rgb.shape[:2])
  return tuple(slice(margin, -margin) for margin in margins)


def figures(rgb: np.ndarray, data: bytes, decoded: np.ndarray) -> list[float]:
  return [24 * len(data) / rgb.size, metrics.psnr(metrics.mse(rgb, decoded)),
          metrics.decibels(1 - msssim.score(rgb, decoded)),
          metrics.psnr(metrics.mse(rgb[middle(rgb)], decoded[middle(rgb)]))]


def gains(default: np.ndarray, aimed: np.ndarray) -> np.ndarray:
  """Each figure of `aimed`, less that of one image's `default` curve at the same size."""
  return aimed - interpolate.pchip_interpolate(
      np.log(default[:, BPP]), default, np.log(aimed[:, BPP]))


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("results", type=pathlib.Path,
                      help="The --output_dir of an evaluation of 'refined' on these images.")
  parser.add_argument("images", nargs="+", type=pathlib.Path)
  parser.add_argument("--qualities", type=int, nargs="+", default=[3, 5],
                      help="Some of the evaluation's. The mask gets the first.")
  parser.add_argument("--model_path")
  args = parser.parse_args()
  model = tfc_inference.load_model(args.model_path)
  found = args.results.glob(f"files/{args.images[0].name}.refined.?")
  evaluated = sorted(int(path.name[-1]) for path in found)

  def measured(rgb: np.ndarray, files: Iterable[bytes]) -> np.ndarray:
    return np.array([figures(rgb, data, tfc_inference.decompress(model, data)) for data in files])

  default, structural, masked = [], [], []
  for path in args.images:
    rgb = image_files.read(str(path)).rgb
    compress = functools.partial(tfc_inference.compress, model, rgb)
    mask = np.ones(rgb.shape[:2])
    mask[middle(rgb)] = FAVOUR
    structural.append(measured(rgb, (compress(quality=each, metric="ms-ssim")
                                     for each in args.qualities)))
    masked.append(measured(rgb, [compress(quality=args.qualities[0], importance=mask)]))
    default.append(measured(rgb, ((args.results / f"files/{path.name}.refined.{each}").read_bytes()
                                  for each in evaluated)))

  print("| Aim | Quality | Size | PSNR | MS-SSIM | PSNR in the middle |")
  for name, rows in (("ms-ssim", structural), ("mask", masked)):
    changes = np.mean(list(map(gains, default, rows)), 0)
    for quality, own, change in zip(args.qualities, np.mean(rows, 0), changes, strict=False):
      size = own[BPP] / np.mean(default, 0)[evaluated.index(quality), BPP] - 1
      print(f"| {name} | {quality} | {size:+.0%} | "
            + " | ".join(f"{each:+.2f} dB" for each in change[PSNR:]) + " |")
  for name, column in (("MS-SSIM", MSSSIM), ("PSNR", PSNR)):
    anchor, aimed = (curves.Curve(*np.mean(rows, 0)[:, [BPP, column]].T)
                     for rows in (default, structural))
    print(f"BD-rate of ms-ssim at equal {name}: {curves.bd_rate(anchor, aimed):+.1f}%")


if __name__ == "__main__":
  main()
