"""The refinement step's FLOP/s on 768x512 pixels, beside matrix multiplication's."""

import functools
import math
import time
from collections.abc import Callable

import common
import numpy as np

from tfc_inference import loading, options
from tfc_inference.runtime import startup
from tfc_inference.storage import folders

HEIGHT, WIDTH, STEPS = 512, 768, 10


def fastest(function: Callable[[], object], repeats: int = 3) -> float:
  times = []
  for _ in range(repeats + 1):
    started = time.perf_counter()
    function()
    times.append(time.perf_counter() - started)
  return min(times)


def main() -> None:
  bundled = loading.load_model()
  import tensorflow as tf

  from tfc_inference.families import kinds
  from tfc_inference.families.hyperprior import mean_scale
  from tfc_inference.inference import methods, objectives, refinement

  peaks = {}
  for dtype in ("float32", startup.fast_dtype()):
    square = tf.cast(tf.random.normal([2048, 2048]), dtype)
    peaks[dtype] = 2 * 2048 ** 3 / fastest(functools.partial(tf.matmul, square, square), 10) / 1e9
    print(f"Matrix multiplication, {dtype}: {peaks[dtype]:.0f} GFLOP/s")

  wide = kinds.from_weights(mean_scale.MeanScaleHyperpriorModel(.01, 192, 64, .11, 256.).freeze())
  images = tf.constant(np.random.default_rng(0).integers(0, 256, (1, HEIGHT, WIDTH, 3), np.uint8))
  plain = common.baseline(folders.bundled(), images.numpy(), [.01], STEPS + 1)["seconds"][0]
  print(f"The bundled model on plain TFC layers: {plain / STEPS:.3f} s a step")
  print("| Model | GFLOP a step | Seconds | GFLOP/s | Of the peak |")
  for name, model in (("bundled", bundled), ("192 filters", wide)):
    products = 0
    for transform, stride in (("synthesis", 16), ("hyper_synthesis", 64)):
      places = HEIGHT * WIDTH // stride ** 2
      for conv in model.transforms()[transform]:
        products += places * math.prod(conv.kernel.shape)
        places *= conv.stride ** 2
        products += 0 if conv.gamma is None else places * math.prod(conv.gamma.shape)
    # A product is two operations, and the backward pass repeats each.
    work = 4 * products / 1e9
    setting = model.setting(.01)
    inputs = objectives.Inputs.of(images, setting, .01)
    loop = refinement.loop_for(model, methods.recipe(options.Options()), inputs)
    seconds = fastest(functools.partial(
        loop.run, model.analyze(images, setting), inputs, STEPS, 0)) / STEPS
    print(f"| {name} | {work:.0f} | {seconds:.3f} | {work / seconds:.0f} | "
          f"{work / seconds / max(peaks.values()):.0%} |")


if __name__ == "__main__":
  main()
