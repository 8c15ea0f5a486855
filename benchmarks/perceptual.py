"""The perceived quality of `--metric perceptual`, beside AVIF with `tune=iq`."""

import argparse
import csv
import json
import math
import pathlib
import subprocess
import tempfile
import time

import common
import numpy as np
from PIL import Image, ImageDraw

import tfc_inference
from tfc_inference import options
from tfc_inference.evaluation import classical, curves, exchange
from tfc_inference.models import loading

ANCHOR = "avif_iq"
# Each score as an axis on which more is better.
AXES = {"ssimulacra2": float, "butteraugli": lambda norm: -math.log(norm), "psnr": float}
# The pixels of a crop's side, and of the caption above it.
SIDE, CAPTION = 192, 14


def score(original: np.ndarray, decoded: np.ndarray) -> dict[str, float]:
  """Returns each score of `AXES`, from other people's programs. Butteraugli is its 3-norm."""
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
  """Returns the figures of the file at `path`, which is written unless an earlier run did."""
  record, is_peer = path.with_name(path.name + ".json"), method in classical.NAMES
  if not record.exists():
    started = time.process_time()
    path.write_bytes(classical.encode(method, rgb, quality) if is_peer
                     else tfc_inference.compress(model, rgb, quality=quality, metric=method))
    seconds, data = time.process_time() - started, path.read_bytes()
    decoded = classical.decode(data) if is_peer else tfc_inference.decompress(model, data)
    record.write_text(json.dumps(
        {"bpp": 24 * len(data) / rgb.size, **score(rgb, decoded), "cpu_seconds": seconds}))
  return json.loads(record.read_text())


def scores(args: argparse.Namespace) -> None:
  """Bits at equal scores. Needs Cloudinary's ssimulacra2 and libjxl's butteraugli_main."""
  args.output_dir.mkdir(parents=True, exist_ok=True)
  model, rows = tfc_inference.load_model(args.model_path), []
  for image in args.images:
    rgb = common.read_rgb(image, args.side)
    rows += [{"image": image.name, "method": method, "quality": quality} | measured(
        args.output_dir / f"{image.name}.{method}.{quality:g}", rgb, method, quality, model)
             for method in dict.fromkeys([ANCHOR, *args.methods]) for quality in args.qualities]
  with open(args.output_dir / "perceptual.csv", "w", newline="") as file:
    writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: round(value, 4) if isinstance(value, float) else value
                      for key, value in row.items()} for row in rows)

  def curve(method: str, axis: str) -> curves.Curve:
    means = exchange.means((row for row in rows if row["method"] == method), ["bpp", axis])
    return curves.Curve.through((point["bpp"], AXES[axis](point[axis])) for point in means)

  print("| Encoder |", " | ".join(AXES), "|")
  for method in args.methods:
    rates = (curves.bd_rate(curve(ANCHOR, axis), curve(method, axis)) for axis in AXES)
    print(f"| {method} |", " | ".join(f"{rate:+.1f}%" for rate in rates), "|")


def tile(rgb: np.ndarray, left: int, top: int, caption: str) -> np.ndarray:
  image = Image.new("RGB", (SIDE + 4, SIDE + CAPTION + 4), "white")
  image.paste(Image.fromarray(rgb[top:top + SIDE, left:left + SIDE]), (0, CAPTION))
  ImageDraw.Draw(image).text((0, 1), caption, "black")
  return np.asarray(image)


def crops(args: argparse.Namespace) -> None:
  """A sheet of crops to look at, beside AVIF of the same size."""
  model, rows = tfc_inference.load_model(), []
  for path, left, top in (crop.rsplit(",", 2) for crop in args.crops):
    rgb = common.read_rgb(path)
    versions = [("original", rgb)]
    for quality in args.qualities:
      ours = tfc_inference.compress(model, rgb, quality=quality, metric="perceptual")
      theirs = classical.encode_near(ANCHOR, rgb, len(ours))
      versions += [(f"perceptual, {len(ours)} bytes", tfc_inference.decompress(model, ours)),
                   (f"AVIF, {len(theirs)} bytes", classical.decode(theirs))]
    rows.append(np.hstack([tile(pixels, int(left), int(top), name) for name, pixels in versions]))
  Image.fromarray(np.vstack(rows)).save(args.output, lossless=True, method=6, quality=90)


def main() -> None:
  benchmarks = common.Subcommands(__doc__)
  parser = benchmarks.add(scores)
  parser.add_argument("images", nargs="+", type=pathlib.Path)
  parser.add_argument("--output_dir", required=True, type=pathlib.Path,
                      help="A rerun keeps the files that are in it.")
  parser.add_argument("--methods", nargs="+", default=["perceptual", "jpegxl"],
                      choices=[*options.METRICS, *classical.NAMES])
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--side", type=int, help="Crops each image to this.")
  parser.add_argument("--model_path")

  parser = benchmarks.add(crops)
  parser.add_argument("output", help="A WebP or PNG file. Both are written losslessly.")
  parser.add_argument("crops", nargs="+", metavar="IMAGE,LEFT,TOP")
  parser.add_argument("--qualities", nargs="+", type=float, default=[1.5, 4])
  benchmarks.run()


if __name__ == "__main__":
  main()
