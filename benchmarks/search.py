"""Each preset's true gain and optimization time, beside the paper's recipe."""

import argparse
import time

import common
import numpy as np

from tfc_inference import options
from tfc_inference.images import image_files, pictures
from tfc_inference.models import folders, loading

_PLAIN = "paper, on plain TFC layers"


def middle(rgb: np.ndarray, side: int | None) -> np.ndarray:
  if side is None:
    return rgb
  top, left = ((length - side) // 2 for length in rgb.shape[:2])
  return rgb[top:top + side, left:left + side]


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="+", help="They must have one size for --plain_layers.")
  parser.add_argument("--qualities", type=int, nargs="+", required=True, help="One for each.")
  parser.add_argument("--side", type=int, help="Use only the middle. A multiple of 64.")
  parser.add_argument("--steps", type=int, nargs="+", default=[], help="More lengths to try.")
  parser.add_argument("--model_path", default=folders.bundled())
  parser.add_argument("--presets", nargs="*", default=["paper", "fast", "default", "best"])
  parser.add_argument("--method", help="For all presets, in place of their own.")
  parser.add_argument("--plain_layers", action="store_true",
                      help="First run the paper's recipe on TFC's layers. For a hyperprior model.")
  args = parser.parse_args()
  model = loading.load(args.model_path)
  import tensorflow as tf

  from tfc_inference.encoder import encode
  from tfc_inference.search import methods

  crops = [middle(image_files.read(path).rgb, args.side) for path in args.images]
  lambdas = [options.LAMBDAS[quality - 1] for quality in args.qualities]
  recipes = {name: options.Options(preset=name, method=args.method) for name in args.presets}
  recipes |= {f"{steps} steps": options.Options(steps=steps, method=args.method)
              for steps in args.steps}
  if args.plain_layers:
    baseline = common.baseline(args.model_path, crops, lambdas, methods.PAPER_STEPS)
    recipes = {_PLAIN: options.Options()} | recipes

  results: dict[str, list[tuple[float, float]]] = {}
  for index, (crop, lmbda) in enumerate(zip(crops, lambdas, strict=True)):
    rate_index = model.rate_index(lmbda)
    for preset, chosen in recipes.items():
      bench = encode.Encoder.of(model, chosen).workbench([pictures.Picture(crop)])
      start, prices = bench.analyze(rate_index), bench.prices(lmbda)
      if preset == _PLAIN:
        latents = [tf.constant(baseline[name][index]) for name in "yz"]
        seconds = baseline["seconds"][index]
      else:
        bench.refine(start, rate_index, prices, 1)
        started = time.perf_counter()
        latents = list(bench.refine(start, rate_index, prices, bench.search_config.steps))
        seconds = time.perf_counter() - started
      before, after = (bench.measure(x, rate_index).cost(lmbda) for x in (start, latents))
      results.setdefault(preset, []).append((100 * (1 - after / before), seconds))

  base_gain, base_seconds = np.mean(next(iter(results.values())), 0)
  print("| Recipe | Gain, each image | Mean | Of the first's | Seconds | Times faster |")
  for preset, rows in results.items():
    gain, seconds = np.mean(rows, 0)
    each = ", ".join(f"{row[0]:.2f}%" for row in rows)
    print(f"| {preset} | {each} | {gain:.2f}% | {gain / base_gain:.0%} | {seconds:.1f} | "
          f"{base_seconds / seconds:.0f} |")


if __name__ == "__main__":
  main()
