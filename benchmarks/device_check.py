"""Checks the device that it finds against the CPU, and prints a table to paste into a report."""

import argparse
import pathlib
import platform
import sys
from collections.abc import Iterator
from typing import Any

import common
import numpy as np
import search
from PIL import Image

import tfc_inference
from tfc_inference import options
from tfc_inference.images import pictures
from tfc_inference.models import folders, loading
from tfc_inference.tf_runtime import devices

GOLDEN = common.ROOT / "tests" / "golden"
# Each golden file, and the model in that folder that it needs. The others need a bundled one.
FILES = {"plain": "tiny", "alpha": "tiny", "bits-back": "tiny-bits-back",
         "pyramid": "tiny-pyramid", "pyramid-details": "tiny-pyramid", "lossless": "tiny-pyramid",
         "exact": "tiny-pyramid", "screen": "tiny-pyramid", "mixed": "tiny-pyramid",
         "adapted": "tiny-grown", **dict.fromkeys(folders.bundled_names())}
STEPS = {"pyramid-2": 30, "photo-1": 70}
HEIGHT, WIDTH = 512, 768
# What was checked, what was found, and whether that is right. None is a figure only.
Row = tuple[str, str, bool | None]


def golden_rows(device: str | None) -> Iterator[Row]:
  for name, model_name in FILES.items():
    model = tfc_inference.load_model(model_name and GOLDEN / f"{model_name}.npz")
    data = (GOLDEN / f"{name}.tfci").read_bytes()
    pixels = tfc_inference.decompress(model, data, device=device)
    distance = np.abs(pixels.astype(int) - np.asarray(Image.open(GOLDEN / f"{name}.png"))).max()
    yield f"Decode {name}", f"pixels differ by at most {distance}", distance <= 1
    if "bits-back" in name:
      carried = tfc_inference.read_side_info(model, data, device=device)
      yield f"Side information of {name}", repr(carried), carried == b"A caption."


def search_rows(name: str, image: np.ndarray, where: devices.DeviceConfig) -> Iterator[Row]:
  model = loading.load(name)
  from tfc_inference.encoder import encode

  def coded(how: devices.DeviceConfig, steps: int) -> Any:
    return encode.Encoder(model, options.Options(steps=steps, metric="mse"), how).encode(
        [pictures.Picture(image)])[0]

  first, second = (coded(where, STEPS[name]) for _ in range(2))
  is_same = first.data == second.data
  yield f"{name}: two runs", "the same bytes" if is_same else "other bytes", is_same
  plain = coded(devices.DeviceConfig(), 0).cost(.01)
  ours, cpus = (1 - trial.cost(.01) / plain
                for trial in (first, coded(devices.DeviceConfig(), STEPS[name])))
  yield (f"{name}: gain", f"{ours:.2%}, and {cpus:.2%} on the CPU in float32",
         ours >= .95 * cpus > 0)
  large = np.pad(image, [(0, HEIGHT - len(image)), (0, WIDTH - image.shape[1]), (0, 0)], "reflect")
  seconds = search.step_seconds(model, large, where)
  yield f"{name}: a step on {WIDTH}x{HEIGHT}", f"{seconds:.4f} s", None


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("--device", choices=options.DEVICES)
  parser.add_argument("--xla", choices=options.XLA_MODES)
  parser.add_argument("--image", type=pathlib.Path, default=GOLDEN / "photo-1.png",
                      help="Its top left 256x256 pixels are used.")
  args = parser.parse_args()
  tfc_inference.load_model()  # The first model chooses the CPU's kernels.
  from tfc_inference.tf_runtime import tf
  try:
    where = devices.choose(args.device, args.xla)[0]
  except tfc_inference.Error as error:
    sys.exit(f"error: {error}")
  names = [tf.config.experimental.get_device_details(gpu).get("device_name", "an unnamed GPU")
           for gpu in tf.config.get_visible_devices("GPU")] if where.is_gpu else []
  print(f"Python {platform.python_version()}, TensorFlow {tf.__version__}, {platform.system()} on "
        f"{platform.machine()}: {', '.join([str(where), *names])}")
  print("\n| Check | Found | |\n|---|---|---|")
  image = common.read_rgb(args.image)[:256, :256]
  failures = 0
  for rows in (golden_rows(args.device), *(search_rows(name, image, where) for name in STEPS)):
    for check, found, passed in rows:
      print(f"| {check} | {found} | {'' if passed is None else 'ok' if passed else 'FAILED'} |",
            flush=True)
      failures += passed is not None and not passed
  sys.exit(f"{failures} checks failed" if failures else 0)


if __name__ == "__main__":
  main()
