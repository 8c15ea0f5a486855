"""The refinement step's FLOP/s on 768x512 pixels and one core, beside matrix multiplication's."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tfc_inference import options
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.tf_runtime import devices

HEIGHT, WIDTH, STEPS = 512, 768, 10
# The steps of a round share one probe, which is a further pass through the synthesis.
SYNTHESES = 1 + 1 / STEPS


def fastest(function: Callable[[], object], repeats: int = 1) -> float:
  times = []
  for _ in range(repeats + 1):
    started = time.perf_counter()
    function()
    times.append(time.perf_counter() - started)
  return min(times)


def pyramid_products(model: Any) -> float:
  """Multiply-adds for each pixel, without the details."""
  from tfc_inference.search import mean_field

  layers, stride, inputs = model.architecture, 1, 3
  total = 0.
  for index, level in enumerate(layers.levels):
    stride *= level.factor
    blocks = layers.transforms.blocks["synthesis", index]
    total += (sum(math.prod(layer.shape) for block in blocks
                  for layer in (*block.inward, block.gate, block.out))
              + level.channels * inputs * level.factor ** 2) / stride ** 2
    inputs = level.channels
  if stretch := layers.step_modulations.get("synthesis"):
    total += (math.prod(stretch.hidden.shape) + math.prod(stretch.out.shape)) / stride ** 2
  total *= SYNTHESES
  if last := layers.post_filter:  # The probe and the first steps do without it.
    total += (1 - mean_field.OnFixedGrid.draft_span) / 4 * sum(
        math.prod(layer.shape) for layer in (last.first, last.second, last.gate, last.out))
  groups = layers.context.groups[:np.cumsum(layers.context.sizes).tolist().index(inputs) + 1]
  for group in groups:
    coarse = [*group.spatial[1:], *group.linear[1:]]
    total += sum(math.prod(layer.shape) / (4 if layer in coarse else 1) for layer in group.layers
                 if layer not in groups[-1].update) / stride ** 2
  return total


def hyperprior_products(model: Any) -> float:
  from tfc_inference.search import mean_field

  total = 0.
  for transform, stride, passes in (("synthesis", 16, SYNTHESES),
                                    ("hyper_synthesis", 64,
                                     mean_field.UnderHyperprior.hyper_steps)):
    places = passes / stride ** 2
    for conv in model.transforms()[transform]:
      total += places * math.prod(conv.kernel.shape)
      places *= conv.stride ** 2
      total += 0 if conv.gamma is None else places * math.prod(conv.gamma.shape)
  return total


def main() -> None:
  devices.limit_threads(1)
  models = {name: (loading.load(name), count) for name, count
            in (("pyramid-2", pyramid_products), ("pyramid-1", pyramid_products),
                ("photo-1", hyperprior_products))}
  import tensorflow as tf

  from tfc_inference.encoder import encode

  whole = devices.DeviceConfig(dtype=devices.for_cpu().dtype, tile_side=2048)
  square = tf.cast(tf.random.normal([2048, 2048]), whole.dtype)
  peak = 2 * 2048 ** 3 / fastest(functools.partial(tf.matmul, square, square), 5) / 1e9
  print(f"Matrix multiplication, {whole.dtype}: {peak:.0f} GFLOP/s")
  image = np.random.default_rng(0).integers(100, 130, (HEIGHT, WIDTH, 3), np.uint8)
  print("| Model | kMAC a pixel | Seconds a step | GFLOP/s | Of the peak |")
  for name, (model, count) in models.items():
    bench = encode.Encoder(model, options.Options(), whole).workbench([pictures.Picture(image)])
    rate_index = bench.rate_index(.01)
    seconds = fastest(functools.partial(
        bench.refine, bench.analyze(rate_index), rate_index, bench.prices(.01), STEPS)) / STEPS
    # A product is two operations, and the backward pass repeats each.
    speed = 4 * count(model) * HEIGHT * WIDTH / 1e9 / seconds
    print(f"| {name} | {count(model) / 1000:.1f} | {seconds:.3f} | {speed:.0f} | "
          f"{speed / peak:.0%} |")


if __name__ == "__main__":
  main()
