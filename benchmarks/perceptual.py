"""Bits against AVIF with `tune=iq` at equal scores, from real files and other people's scorers.

It needs two programs: Cloudinary's `ssimulacra2`, and libjxl's `butteraugli_main`. A rerun keeps
the files that are in the output folder.
"""

import argparse
import csv
import json
import math
import pathlib
import subprocess
import tempfile
import time

import held_out
import numpy as np
from PIL import Image

import tfc_inference
from tfc_inference import options
from tfc_inference.evaluation import classical, curves, exchange
from tfc_inference.models import loading

ANCHOR = "avif_iq"
# Each score as an axis on which more is better.
AXES = {"ssimulacra2": float, "butteraugli": lambda norm: -math.log(norm), "psnr": float}


def scores(original: np.ndarray, decoded: np.ndarray) -> dict[str, float]:
  """Butteraugli is its 3-norm."""
  with tempfile.TemporaryDirectory() as folder:
    paths = [f"{folder}/{name}.ppm" for name in ("original", "decoded")]
    for path, pixels in zip(paths, (original, decoded), strict=True):
      Image.fromarray(pixels).save(path)
    first, second = (
        float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
        for command in (["ssimulacra2", *paths], ["butteraugli_main", *paths, "--pnorm", "3"]))
  error = np.mean((original - decoded.astype(float)) ** 2)
  return {"ssimulacra2": first, "butteraugli": second, "psnr": 10 * math.log10(255 ** 2 / error)}


def measured(path: pathlib.Path, rgb: np.ndarray, method: str, quality: float,
             model: loading.Model) -> dict[str, float]:
  record, is_peer = path.with_name(path.name + ".json"), method in classical.NAMES
  if not record.exists():
    started = time.process_time()
    path.write_bytes(classical.encode(method, rgb, quality) if is_peer
                     else tfc_inference.compress(model, rgb, quality=quality, metric=method))
    seconds, data = time.process_time() - started, path.read_bytes()
    decoded = classical.decode(data) if is_peer else tfc_inference.decompress(model, data)
    record.write_text(json.dumps(
        {"bpp": 24 * len(data) / rgb.size, **scores(rgb, decoded), "cpu_seconds": seconds}))
  return json.loads(record.read_text())


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", type=pathlib.Path)
  parser.add_argument("--output_dir", required=True, type=pathlib.Path)
  parser.add_argument("--methods", nargs="+", default=["perceptual", "jpegxl"],
                      choices=[*options.METRICS, *classical.NAMES])
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--side", type=int, default=2 ** 17, help="Crops each image to this.")
  parser.add_argument("--model_path")
  args = parser.parse_args()
  args.output_dir.mkdir(parents=True, exist_ok=True)
  model, rows = tfc_inference.load_model(args.model_path), []
  for image in args.images:
    rgb = held_out.middle(image, args.side)
    rows += [{"image": image.name, "method": method, "quality": quality} | measured(
        args.output_dir / f"{image.name}.{method}.{quality:g}", rgb, method, quality, model)
             for method in dict.fromkeys([ANCHOR, *args.methods]) for quality in args.qualities]
  with open(args.output_dir / "perceptual.csv", "w", newline="") as file:
    writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: round(value, 4) if isinstance(value, float) else value
                      for key, value in row.items()} for row in rows)

  def curve(method: str, score: str) -> curves.Curve:
    means = exchange.means((row for row in rows if row["method"] == method), ["bpp", score])
    return curves.Curve.through((point["bpp"], AXES[score](point[score])) for point in means)

  print("| Encoder |", " | ".join(AXES), "|")
  for method in args.methods:
    rates = (curves.bd_rate(curve(ANCHOR, score), curve(method, score)) for score in AXES)
    print(f"| {method} |", " | ".join(f"{rate:+.1f}%" for rate in rates), "|")


if __name__ == "__main__":
  main()
