"""Screenshots against AVIF at equal PSNR and against lossless WebP, from real files."""

import argparse
import io
import os
import statistics
import time

import held_out
import numpy as np
from PIL import Image

import tfc_inference
from tfc_inference.evaluation import classical, curves
from tfc_inference.format import container
from tfc_inference.images import metrics


def point(rgb: np.ndarray, data: bytes, decoded: np.ndarray) -> tuple[int, float]:
  return len(data), metrics.psnr(metrics.mse(rgb, decoded))


def lossless_webp(rgb: np.ndarray) -> int:
  output = io.BytesIO()
  Image.fromarray(rgb).save(output, "WEBP", lossless=True, quality=100, method=6)
  return output.tell()


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--side", type=int, default=2 ** 17, help="Crops each image to this.")
  args = parser.parse_args()
  model, rates = tfc_inference.load_model(), []
  print("| Image | Against AVIF | Bytes, dB and mode at each quality | Lossless WebP | CPU s |")
  for path in args.images:
    rgb, started = held_out.middle(path, args.side), time.process_time()
    files = [tfc_inference.compress(model, rgb, quality=quality) for quality in args.qualities]
    seconds = (time.process_time() - started) / len(files)
    ours = [point(rgb, data, tfc_inference.decompress(model, data)) for data in files]
    avif = (classical.encode("avif", rgb, quality) for quality in (1, 2, 3, 5, 7, 9))
    pair = (curves.Curve.through(point(rgb, data, classical.decode(data)) for data in avif),
            curves.Curve.through(ours))
    rate = "no shared range"
    if curves.overlap(*pair):
      rates.append(curves.bd_rate(*pair))
      rate = f"{rates[-1]:+.0f}%"
    cells = (f"{size} {psnr:.1f} {container.Kind(container.unseal(data)[0].kind).name.lower()}"
             for data, (size, psnr) in zip(files, ours, strict=True))
    print(f"| {os.path.basename(path)} | {rate} | {', '.join(cells)} | {lossless_webp(rgb)} | "
          f"{seconds:.0f} |", flush=True)
  if rates:
    print(f"Mean of {len(rates)}: {statistics.fmean(rates):+.1f}%")


if __name__ == "__main__":
  main()
