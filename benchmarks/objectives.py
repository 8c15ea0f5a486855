"""What MS-SSIM and an importance mask gain over the default, from files that were decoded."""

import argparse
from typing import Any

import numpy as np
from scipy import interpolate

import tfc_inference
from tfc_inference.runtime import startup

startup.quiet()
startup.prefer_onednn()

from tfc_inference.evaluation import curves
from tfc_inference.imaging import images, metrics

# The middle of the picture counts this many times as much as the rest.
FAVOUR, FAVOURED_SHARE = 12, 1 / 7
BPP, PSNR, MSSSIM, MIDDLE = range(4)


def middle(rgb: np.ndarray) -> tuple[slice, ...]:
  margins = (round(length * (1 - FAVOURED_SHARE ** .5) / 2) for length in rgb.shape[:2])
  return tuple(slice(margin, -margin) for margin in margins)


def figures(rgb: np.ndarray, data: bytes, decoded: np.ndarray) -> list[float]:
  return [24 * len(data) / rgb.size, metrics.psnr(metrics.mse(rgb, decoded)),
          metrics.decibels(1 - metrics.msssim(rgb, decoded)),
          metrics.psnr(metrics.mse(rgb[middle(rgb)], decoded[middle(rgb)]))]


def gains(default: np.ndarray, aimed: np.ndarray) -> np.ndarray:
  """Each figure of `aimed`, less that of one image's `default` curve at the same size."""
  return aimed - interpolate.pchip_interpolate(
      np.log(default[:, BPP]), default, np.log(aimed[:, BPP]))


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--qualities", type=float, nargs="+", default=[2, 4, 6], help="Rising.")
  parser.add_argument("--model_path")
  args = parser.parse_args()
  model = tfc_inference.load_model(args.model_path)
  usual = args.qualities[len(args.qualities) // 2]

  def coded(rgb: np.ndarray, qualities: list[float], **chosen: Any) -> np.ndarray:
    files = (tfc_inference.compress(model, rgb, quality=each, **chosen) for each in qualities)
    return np.array([figures(rgb, data, tfc_inference.decompress(model, data)) for data in files])

  default, structural, masked = [], [], []
  for path in args.images:
    rgb = images.read(path).rgb
    mask = np.ones(rgb.shape[:2])
    mask[middle(rgb)] = FAVOUR
    default.append(coded(rgb, args.qualities))
    structural.append(coded(rgb, args.qualities, metric="ms-ssim"))
    masked.append(coded(rgb, [usual], importance=mask))

  print("| Aim | Quality | Size | PSNR | MS-SSIM | PSNR in the middle |")
  for name, rows, qualities in (("ms-ssim", structural, args.qualities), ("mask", masked, [usual])):
    changes = np.mean(list(map(gains, default, rows)), 0)
    for quality, own, change in zip(qualities, np.mean(rows, 0), changes, strict=True):
      size = own[BPP] / np.mean(default, 0)[args.qualities.index(quality), BPP] - 1
      print(f"| {name} | {quality:g} | {size:+.0%} | "
            + " | ".join(f"{each:+.2f} dB" for each in change[PSNR:]) + " |")
  for name, column in (("MS-SSIM", MSSSIM), ("PSNR", PSNR)):
    anchor, aimed = (curves.Curve(*np.mean(rows, 0)[:, [BPP, column]].T)
                     for rows in (default, structural))
    print(f"BD-rate of ms-ssim at equal {name}: {curves.bd_rate(anchor, aimed):+.1f}%")


if __name__ == "__main__":
  main()
