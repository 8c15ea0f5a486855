"""Plots BD-rate over encoding time: our presets beside AVIF, WebP and JPEG XL.

It needs the 'evaluate' extra, and the package pillow-jxl-plugin.
"""

import argparse
import functools
import io
import time
from collections.abc import Callable, Sequence

import numpy as np
import pillow_jxl  # noqa: F401
from matplotlib import figure
from PIL import Image

import tfc_inference
from tfc_inference.system import startup

startup.prefer_onednn()

from tfc_inference.evaluation import classical, curves
from tfc_inference.images import image_files, metrics

QUALITIES = (2, 4, 6)
_JPEG_XL_QUALITIES = {2: 25, 4: 60, 6: 85}
_ANCHOR = "AVIF", "speed 4"
Encode = Callable[[np.ndarray, int], bytes]
Decode = Callable[[bytes], np.ndarray]


def jpeg_xl(rgb: np.ndarray, quality: int, effort: int) -> bytes:
  output = io.BytesIO()
  Image.fromarray(rgb).save(output, "JXL", quality=_JPEG_XL_QUALITIES[quality], effort=effort)
  return output.getvalue()


def encoders(model_path: str | None) -> dict[str, tuple[Decode, dict[str, Encode]]]:
  """Each codec's decoder, and its settings from quick to slow."""
  model = tfc_inference.load_model(model_path)

  def ours(rgb: np.ndarray, quality: int, preset: str | None) -> bytes:
    return tfc_inference.compress(model, rgb, quality=quality, preset=preset,
                                  method=None if preset else "none")

  def classic(name: str, dial: str, values: Sequence[int]) -> tuple[Decode, dict[str, Encode]]:
    def encode(rgb: np.ndarray, quality: int, value: int) -> bytes:
      return classical.encode(name, rgb, quality, **{dial: value})
    return classical.decode, {f"{dial} {value}": functools.partial(encode, value=value)
                              for value in values}

  return {
      "tfc-inference": (functools.partial(tfc_inference.decompress, model), {
          preset or "unrefined": functools.partial(ours, preset=preset)
          for preset in (None, "fast", "default", "best")}),
      "AVIF": classic("avif", "speed", (8, 6, 4, 2, 0)),
      "WebP": classic("webp", "method", (4, 6)),
      "JPEG XL": (classical.decode, {
          f"effort {effort}": functools.partial(jpeg_xl, effort=effort) for effort in (3, 7, 9)})}


def measure(encode: Encode, decode: Decode, pictures: Sequence[np.ndarray]) -> np.ndarray:
  """The mean bpp, PSNR and seconds at each quality."""

  def point(rgb: np.ndarray, quality: int) -> tuple[float, float, float]:
    started = time.perf_counter()
    data = encode(rgb, quality)
    seconds = time.perf_counter() - started
    return 24 * len(data) / rgb.size, metrics.psnr(metrics.mse(rgb, decode(data))), seconds

  encode(pictures[0][:64, :64], QUALITIES[0])  # Tracing is paid once in a process.
  return np.mean([[point(rgb, quality) for quality in QUALITIES] for rgb in pictures], 0)


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--plot", default="speeds.png")
  parser.add_argument("--model_path")
  args = parser.parse_args()
  pictures = [image_files.read(path).rgb for path in args.images]
  points = {codec: {name: measure(encode, decode, pictures) for name, encode in settings.items()}
            for codec, (decode, settings) in encoders(args.model_path).items()}
  anchor = curves.Curve.through(points[_ANCHOR[0]][_ANCHOR[1]][:, :2])
  sheet = figure.Figure((8, 5), layout="constrained")
  axes = sheet.subplots()
  print("| Codec | Setting | Seconds | BD-rate |")
  for codec, settings in points.items():
    places = {name: (rows[:, 2].mean(), curves.bd_rate(anchor, curves.Curve.through(rows[:, :2])))
              for name, rows in settings.items()}
    axes.plot(*zip(*places.values(), strict=True), "o-", label=codec)
    for name, place in places.items():
      print(f"| {codec} | {name} | {place[0]:.2f} | {place[1]:+.1f}% |")
      axes.annotate(name, place, (4, 5), textcoords="offset points", fontsize="x-small")
  axes.set(xscale="log", xlabel="Seconds to encode an image",
           ylabel=f"Bits at equal PSNR, against {' at '.join(_ANCHOR)} (%)")
  axes.grid(alpha=.3)
  axes.legend()
  sheet.savefig(args.plot, dpi=110)


if __name__ == "__main__":
  main()
