"""Bits at equal PSNR or MS-SSIM, from files that were written and decoded in memory."""

import argparse
import contextlib
import functools
import importlib
import io
import pathlib
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from unittest import mock

import common
import numpy as np
from matplotlib import figure
from PIL import Image
from scipy import interpolate

import tfc_inference
from tfc_inference.evaluation import classical, curves
from tfc_inference.format import container
from tfc_inference.images import metrics

Encode = Callable[[np.ndarray, float], bytes]
Decode = Callable[[bytes], np.ndarray]

# The qualities of `codecs`, and JPEG XL's own for each.
JPEG_XL_QUALITIES: dict[float, int] = {2: 25, 4: 60, 6: 85}
# For each row of `tools`, the methods of the adapter that are made to find nothing.
LEFT_OUT = {"Neither": ("adapted", "with_filter"), "Turned colours": ("with_filter",),
            "Wiener filter": ("adapted",), "Both": ()}
# The mask of `objectives` makes this share of the image, in its middle, count so many times more.
FAVOURED_SHARE, FAVOUR = 1 / 7, 12


def ours(model: Any, **options: Any) -> tuple[Encode, Decode]:
  return (lambda rgb, quality: tfc_inference.compress(model, rgb, quality=quality, metric="mse",
                                                      **options),
          functools.partial(tfc_inference.decompress, model))


def peer(name: str, **options: Any) -> tuple[Encode, Decode]:
  return functools.partial(classical.encode, name, **options), classical.decode


def points(encode: Encode, decode: Decode, images: Sequence[np.ndarray],
           qualities: Iterable[float]) -> np.ndarray:
  """Returns `[images, qualities, 3]`: each file's bpp, PSNR in dB and seconds to encode."""
  def point(rgb: np.ndarray, quality: float) -> tuple[float, float, float]:
    started = time.perf_counter()
    data = encode(rgb, quality)
    seconds = time.perf_counter() - started
    return 24 * len(data) / rgb.size, metrics.psnr(metrics.mse(rgb, decode(data))), seconds

  return np.array([[point(rgb, quality) for rgb in images] for quality in qualities]).swapaxes(0, 1)


def bd_rate(anchor: np.ndarray, rows: np.ndarray) -> float:
  """Returns the percent more bits than `anchor`. Each has a row of bpp and score for a quality."""
  return curves.bd_rate(curves.Curve.through(anchor[:, :2]), curves.Curve.through(rows[:, :2]))


def jpeg_xl(rgb: np.ndarray, quality: float, effort: int) -> bytes:
  output = io.BytesIO()
  Image.fromarray(rgb).save(output, "JXL", quality=JPEG_XL_QUALITIES[quality], effort=effort)
  return output.getvalue()


def codecs(args: argparse.Namespace) -> None:
  """Plots BD-rate over encoding time, beside AVIF, WebP and JPEG XL. Needs pillow-jxl-plugin."""
  importlib.import_module("pillow_jxl")
  model, images = tfc_inference.load_model(args.model_path), list(map(common.read_rgb, args.images))
  settings: dict[str, dict[str, tuple[Encode, Decode]]] = {
      "tfc-inference": {"unrefined": ours(model, method="none")} | {
          preset: ours(model, preset=preset) for preset in ("fast", "default", "best")},
      "AVIF": {f"speed {speed}": peer("avif", speed=speed) for speed in (8, 6, 4, 2, 0)},
      "WebP": {f"method {method}": peer("webp", method=method) for method in (4, 6)},
      "JPEG XL": {f"effort {effort}": (functools.partial(jpeg_xl, effort=effort), classical.decode)
                  for effort in (3, 7, 9)}}

  def mean_points(encode: Encode, decode: Decode) -> np.ndarray:
    encode(images[0][:64, :64], min(JPEG_XL_QUALITIES))  # Tracing is paid once in a process.
    return points(encode, decode, images, JPEG_XL_QUALITIES).mean(0)

  found = {codec: {name: mean_points(*coder) for name, coder in own.items()}
           for codec, own in settings.items()}
  sheet = figure.Figure((8, 5), layout="constrained")
  axes = sheet.subplots()
  print("| Codec | Setting | Seconds | BD-rate |")
  for codec, own in found.items():
    places = {name: (rows[:, 2].mean(), bd_rate(found["AVIF"]["speed 4"], rows))
              for name, rows in own.items()}
    axes.plot(*zip(*places.values(), strict=True), "o-", label=codec)
    for name, place in places.items():
      print(f"| {codec} | {name} | {place[0]:.2f} | {place[1]:+.1f}% |")
      axes.annotate(name, place, (4, 5), textcoords="offset points", fontsize="x-small")
  axes.set(xscale="log", xlabel="Seconds to encode an image",
           ylabel="Bits at equal PSNR, against AVIF at speed 4 (%)")
  axes.grid(alpha=.3)
  axes.legend()
  sheet.savefig(args.plot, dpi=110)


def tools(args: argparse.Namespace) -> None:
  """What the colour rotation and the Wiener filter each save."""
  model, images = tfc_inference.load_model(args.model_path), list(map(common.read_rgb, args.images))
  from tfc_inference.models.pyramid import adapter

  found = {}
  for name, methods in LEFT_OUT.items():
    with contextlib.ExitStack() as stack:
      for method in methods:
        stack.enter_context(mock.patch.object(adapter.Adapter, method, return_value=None))
      found[name] = points(*ours(model), images, args.qualities)
  anchor = found.pop("Neither")
  print("| Tools | BD-rate against neither | Image by image |")
  for name, rows in found.items():
    each = list(map(bd_rate, anchor, rows))
    print(f"| {name} | {bd_rate(anchor.mean(0), rows.mean(0)):+.1f}% | "
          f"{min(each):+.1f}% to {max(each):+.1f}% |")


def models(args: argparse.Namespace) -> None:
  """Models against the first, by their refined files of images that training set aside."""
  images = [common.read_rgb(path, args.side) for path in args.images]

  def log_rates_and_psnrs(model: Any, shift: float = 0.) -> tuple[np.ndarray, np.ndarray]:
    found = points(*ours(model, steps=args.steps), images,
                   [quality + shift for quality in args.qualities])
    return np.log(found[..., 0]), found[..., 1]

  anchor = tfc_inference.load_model(args.models[0])
  # The anchor's curve is steeper than lambda says, so a change in the cost would mislead.
  low, high = (log_rates_and_psnrs(anchor, shift) for shift in (-.5, .5))
  slopes = (high[0] - low[0]) / (high[1] - low[1])
  print("| Model | Estimated bits at equal PSNR | By quality |")
  for path in args.models[1:]:
    log_rates, psnrs = log_rates_and_psnrs(tfc_inference.load_model(path))
    shares = np.expm1((log_rates - low[0] - slopes * (psnrs - low[1])).mean(0))
    print(f"| {path} | {shares.mean():+.2%} | {', '.join(f'{x:+.2%}' for x in shares)} |",
          flush=True)


def middle(rgb: np.ndarray) -> tuple[slice, ...]:
  """Returns the rows and columns that the mask favours."""
  margins = (round(length * (1 - FAVOURED_SHARE ** .5) / 2) for length in rgb.shape[:2])
  return tuple(slice(margin, -margin) for margin in margins)


def objectives(args: argparse.Namespace) -> None:
  """What MS-SSIM and an importance mask gain over plain squared error."""
  model = tfc_inference.load_model(args.model_path)
  from tfc_inference.search import distortion

  bpp, psnr, ms_ssim = range(3)

  def measured(rgb: np.ndarray, files: Iterable[bytes]) -> np.ndarray:
    """Returns `[files, 4]`: bpp, and in dB the PSNR, the MS-SSIM and the PSNR of the middle."""
    pairs = ((data, tfc_inference.decompress(model, data)) for data in files)
    return np.array([[24 * len(data) / rgb.size, metrics.psnr(metrics.mse(rgb, decoded)),
                      metrics.decibels(1 - distortion.msssim(rgb, decoded)),
                      metrics.psnr(metrics.mse(rgb[middle(rgb)], decoded[middle(rgb)]))]
                     for data, decoded in pairs])

  def gains(default: np.ndarray, aimed: np.ndarray) -> np.ndarray:
    """Returns each figure of `aimed`, less that of one image's `default` curve at the same size."""
    return aimed - interpolate.pchip_interpolate(
        np.log(default[:, bpp]), default, np.log(aimed[:, bpp]))

  found = args.results.glob(f"files/{args.images[0].name}.refined.?")
  evaluated = sorted(int(path.name[-1]) for path in found)
  default, structural, masked = [], [], []
  for path in args.images:
    rgb = common.read_rgb(path)
    compress = functools.partial(tfc_inference.compress, model, rgb)
    mask = np.ones(rgb.shape[:2])
    mask[middle(rgb)] = FAVOUR
    structural.append(measured(rgb, (compress(quality=each, metric="ms-ssim")
                                     for each in args.qualities)))
    masked.append(measured(rgb, [compress(quality=args.qualities[0], importance=mask,
                                          metric="mse")]))
    default.append(measured(rgb, ((args.results / f"files/{path.name}.refined.{each}").read_bytes()
                                  for each in evaluated)))

  print("| Aim | Quality | Size | PSNR | MS-SSIM | PSNR in the middle |")
  for name, rows in (("ms-ssim", structural), ("mask", masked)):
    changes = np.mean(list(map(gains, default, rows)), 0)
    for quality, own, change in zip(args.qualities, np.mean(rows, 0), changes, strict=False):
      size = own[bpp] / np.mean(default, 0)[evaluated.index(quality), bpp] - 1
      print(f"| {name} | {quality} | {size:+.0%} | "
            + " | ".join(f"{each:+.2f} dB" for each in change[psnr:]) + " |")
  for name, column in (("MS-SSIM", ms_ssim), ("PSNR", psnr)):
    anchor, aimed = (curves.Curve(*np.mean(rows, 0)[:, [bpp, column]].T)
                     for rows in (default, structural))
    print(f"BD-rate of ms-ssim at equal {name}: {curves.bd_rate(anchor, aimed):+.1f}%")


def lossless_webp(rgb: np.ndarray) -> int:
  """Returns the bytes of lossless WebP at its slowest."""
  output = io.BytesIO()
  Image.fromarray(rgb).save(output, "WEBP", lossless=True, quality=100, method=6)
  return output.tell()


def screens(args: argparse.Namespace) -> None:
  """Screenshots against AVIF and against lossless WebP."""
  model, rates = tfc_inference.load_model(), []
  print("| Image | Against AVIF | Bytes, dB and mode at each quality | Lossless WebP | CPU s |")
  for path in args.images:
    rgb, started = common.read_rgb(path, args.side), time.process_time()
    files = [ours(model)[0](rgb, quality) for quality in args.qualities]
    seconds = (time.process_time() - started) / len(files)
    psnrs = [metrics.psnr(metrics.mse(rgb, tfc_inference.decompress(model, data)))
             for data in files]
    pair = (curves.Curve.through(points(*peer("avif"), [rgb], (1, 2, 3, 5, 7, 9))[0, :, :2]),
            curves.Curve.through(zip((24 * len(data) / rgb.size for data in files), psnrs,
                                     strict=True)))
    rate = "no shared range"
    if curves.overlap(*pair):
      rates.append(curves.bd_rate(*pair))
      rate = f"{rates[-1]:+.0f}%"
    modes = (container.Kind(container.unseal(data)[0].kind).name.lower() for data in files)
    cells = (f"{len(data)} {psnr:.1f} {mode}"
             for data, psnr, mode in zip(files, psnrs, modes, strict=True))
    print(f"| {path.name} | {rate} | {', '.join(cells)} | {lossless_webp(rgb)} | {seconds:.0f} |",
          flush=True)
  if rates:
    print(f"Mean of {len(rates)}: {statistics.fmean(rates):+.1f}%")


def main() -> None:
  benchmarks = common.Subcommands(__doc__)
  parser = benchmarks.add(codecs)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--plot", default="speeds.png")
  parser.add_argument("--model_path")

  parser = benchmarks.add(tools)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--model_path")

  parser = benchmarks.add(models)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--models", nargs="+", required=True, help="The first is the anchor.")
  parser.add_argument("--qualities", nargs="+", type=float, default=[2, 6])
  parser.add_argument("--side", type=int, default=384)
  parser.add_argument("--steps", type=int, help="As for compress. 0 compares unrefined files.")

  parser = benchmarks.add(objectives)
  parser.add_argument("results", type=pathlib.Path,
                      help="The --output_dir of an evaluation of 'refined' on these images.")
  parser.add_argument("images", nargs="+", type=pathlib.Path)
  parser.add_argument("--qualities", type=int, nargs="+", default=[3, 5],
                      help="Some of the evaluation's. The mask gets the first.")
  parser.add_argument("--model_path")

  parser = benchmarks.add(screens)
  parser.add_argument("images", nargs="+", type=pathlib.Path)
  parser.add_argument("--qualities", nargs="+", type=float, default=[1, 3, 5, 7])
  parser.add_argument("--side", type=int, help="Crops each image to this.")
  benchmarks.run()


if __name__ == "__main__":
  main()
