"""The perceived quality of `--metric perceptual`, beside AVIF.

Scores need the extra `learned-scores`, Cloudinary's ssimulacra2 and libjxl's butteraugli_main.
"""

import argparse
import csv
import functools
import io
import json
import pathlib
import subprocess
import tempfile
from collections.abc import Callable

import common
import numpy as np
from PIL import Image, ImageDraw

import tfc_inference
from tfc_inference import options
from tfc_inference.evaluation import classical, curves, exchange
from tfc_inference.images import metrics
from tfc_inference.models import loading

ANCHOR = "avif_iq"
# Each score as an axis on which more is better.
AXES: dict[str, Callable[[float], float]] = {
    "ssimulacra2": float, "dists": metrics.decibels, "lpips": metrics.decibels,
    "butteraugli": metrics.decibels, "psnr": float}
# The pixels of a crop's side, how many times it is enlarged, and the height of its caption.
SIDE, ZOOM, CAPTION = 108, 2, 14


def score(original: np.ndarray, decoded: np.ndarray) -> dict[str, float]:
  """Returns each score of `AXES`, from other people's programs. Butteraugli is its 3-norm."""
  from tfc_inference.evaluation import learned_scores
  with tempfile.TemporaryDirectory() as folder:
    paths = [f"{folder}/{name}.ppm" for name in ("original", "decoded")]
    for path, pixels in zip(paths, (original, decoded), strict=True):
      Image.fromarray(pixels).save(path)
    first, second = (
        float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
        for command in (["ssimulacra2", *paths], ["butteraugli_main", *paths, "--pnorm", "3"]))
  return {"ssimulacra2": first, **learned_scores.of(original, decoded), "butteraugli": second,
          "psnr": metrics.psnr(metrics.mse(original, decoded))}


def measured(path: pathlib.Path, rgb: np.ndarray, encode: Callable[[], bytes],
             model: "loading.Model | None") -> dict[str, float]:
  """Returns the figures of the file at `path`, which is written unless an earlier run did.

  Without a model it is a classical codec's.
  """
  if not path.exists():
    path.write_bytes(encode())
  if not (record := path.with_name(path.name + ".json")).exists():
    data = path.read_bytes()
    decoded = tfc_inference.decompress(model, data) if model else classical.decode(data)
    record.write_text(json.dumps({"bpp": 24 * len(data) / rgb.size, **score(rgb, decoded)}))
  return json.loads(record.read_text())


def scores(args: argparse.Namespace) -> None:
  """Bits at equal scores."""
  args.output_dir.mkdir(parents=True, exist_ok=True)
  model, rows = tfc_inference.load_model(args.model_path), []
  for image in args.images:
    rgb = common.read_rgb(image, args.side)
    for method in dict.fromkeys([ANCHOR, *args.methods]):
      is_peer = method in classical.NAMES
      encode = (functools.partial(classical.encode, method, rgb) if is_peer
                else functools.partial(tfc_inference.compress, model, rgb, metric=method))
      rows += [{"image": image.name, "method": method, "quality": quality} | measured(
          args.output_dir / f"{image.name}.{method}.{quality:g}", rgb,
          functools.partial(encode, quality=quality), None if is_peer else model)
               for quality in args.qualities]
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


def default_avif(rgb: np.ndarray) -> bytes:
  Image.fromarray(rgb).save(output := io.BytesIO(), "AVIF")
  return output.getvalue()


def defaults(args: argparse.Namespace) -> None:
  """Our files and Pillow's AVIF, both with no option."""
  args.output_dir.mkdir(parents=True, exist_ok=True)
  model, images = tfc_inference.load_model(), {path: common.read_rgb(path) for path in args.images}
  print("| Encoder | Mean bpp |", " | ".join(AXES), "| Lowest and highest ssimulacra2 |")
  for name, encode, reader in (("ours", functools.partial(tfc_inference.compress, model), model),
                               ("avif", default_avif, None)):
    rows = [measured(args.output_dir / f"{path.name}.{name}", rgb, functools.partial(encode, rgb),
                     reader) for path, rgb in images.items()]
    means = (np.mean([row[column] for row in rows]) for column in ("bpp", *AXES))
    each = [row["ssimulacra2"] for row in rows]
    print(f"| {name} |", " | ".join(f"{mean:.4g}" for mean in means),
          f"| {min(each):.1f}, {max(each):.1f} |")


def tile(rgb: np.ndarray, left: int, top: int, caption: str) -> np.ndarray:
  image = Image.new("RGB", (ZOOM * SIDE + 4, ZOOM * SIDE + CAPTION + 4), "white")
  crop = rgb[top:top + SIDE, left:left + SIDE].repeat(ZOOM, 0).repeat(ZOOM, 1)
  image.paste(Image.fromarray(crop), (0, CAPTION))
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
  for parser in map(benchmarks.add, (defaults, scores)):
    parser.add_argument("images", nargs="+", type=pathlib.Path)
    parser.add_argument("--output_dir", required=True, type=pathlib.Path,
                        help="A rerun keeps the files that are in it.")
  parser.add_argument("--methods", nargs="+", default=["perceptual", "avif_grain"],
                      choices=[*options.METRICS, *classical.NAMES])
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--side", type=int, help="Crops each image to this.")
  parser.add_argument("--model_path")

  parser = benchmarks.add(crops)
  parser.add_argument("output", help="A WebP or PNG file. Both are written losslessly.")
  parser.add_argument("crops", nargs="+", metavar="IMAGE,LEFT,TOP")
  parser.add_argument("--qualities", nargs="+", type=float, default=[2, 6])
  benchmarks.run()


if __name__ == "__main__":
  main()
