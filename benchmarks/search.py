"""How fast the search is, and what its time gains."""

import argparse
import functools
import math
import multiprocessing
import os
import time
import timeit
from concurrent import futures
from typing import Any

import common
import numpy as np

from tfc_inference import options
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.tf_runtime import devices

BASELINE = "paper, on plain TFC layers"
TIMED_STEPS = 10
# The steps of a round share one probe, which is a further pass through the synthesis.
SYNTHESES = 1 + 1 / TIMED_STEPS


def baseline(model_path: str, image: np.ndarray, lmbda: float,
             steps: int) -> tuple[list[np.ndarray], float]:
  """Runs the paper's SGA on plain TFC layers and priors, in float32.

  Call it in a new process, where TensorFlow has its default kernels.

  Returns:
    y and z, and the seconds of all steps but the first, which traces.
  """
  os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
  import tensorflow as tf
  import tensorflow_compression as tfc
  import tensorflow_probability as tfp

  from tfc_inference.models.hyperprior import codec, transforms

  model = loading.load(model_path)
  if not isinstance(model, codec.HyperpriorCodec):
    raise SystemExit("--plain_layers needs a hyperprior model, such as photo-1")

  def tfc_layers(name: str, kernels: str) -> tf.keras.Sequential:
    convs = model.transforms()[name]
    first, last = convs[0].kernel.shape, convs[-1].kernel.shape
    transform = transforms.Transform(name, first[2], first[3], last[3], kernels)
    transform.assign(convs)
    return tf.keras.Sequential(list(transform.convolutions))

  def sga(x: tf.Tensor, temperature: tf.Tensor) -> tf.Tensor:
    bounds = tf.stack([tf.floor(x), tf.floor(x) + 1], -1)
    logits = -tf.atanh(tf.clip_by_value(tf.abs(x[..., None] - bounds), 1e-5, 1 - 1e-5))
    choice = tfp.distributions.RelaxedOneHotCategorical(temperature, logits / temperature)
    return tf.reduce_sum(bounds * choice.sample(), -1)

  synthesis = tfc_layers("synthesis", "rdft")
  hyper_synthesis = tfc_layers("hyper_synthesis", "variable")
  config, rate_index = model.weights.config, model.rate_index(lmbda)
  step, hyper_step, offset = (model.real_row(name, rate_index)
                              for name in ("log_steps", "hyper_steps", "index_offsets"))
  step, prior = tf.exp(step), model.prior
  y, z = map(tf.Variable, model.analyze(tf.constant(image[None]), rate_index))
  adam = tf.keras.optimizers.Adam(.005)

  @tf.function
  def update(temperature: tf.Tensor) -> None:
    with tf.GradientTape() as tape:
      z_hat = sga(z, temperature)
      mean, log_scale = tf.split(hyper_synthesis(z_hat * hyper_step), 2, -1)
      scale = tfc.lower_bound(config.scale_min * tf.exp(log_scale + offset), config.scale_min)
      residual = sga(y - mean / step, temperature)
      z_mass = prior.cdf((z_hat + .5) * hyper_step) - prior.cdf((z_hat - .5) * hyper_step)
      nats = -(tf.reduce_sum(tfc.NoisyNormal(loc=0., scale=scale).log_prob(residual))
               + tf.reduce_sum(tf.math.log(tfc.lower_bound(z_mass, 1e-9))))
      pixels = (synthesis(mean + residual * step) + model.pixel_offset) * 255
      cost = nats / math.log(2) + lmbda / 3 * tf.reduce_sum(tf.square(pixels - image))
    adam.minimize(cost, [y, z], tape=tape)

  update(tf.constant(.5))
  started = time.perf_counter()
  for count in range(1, steps):
    update(tf.constant(min(math.exp(-.001 * count), .5)))
  return [y.numpy(), z.numpy()], time.perf_counter() - started


def presets(args: argparse.Namespace) -> None:
  """Each preset's gain in real files and its time, beside the paper's recipe."""
  cases = [(common.read_rgb(path, args.side), options.LAMBDAS[quality - 1])
           for path, quality in zip(args.images, args.qualities, strict=True)]
  recipes = {name: options.Options(preset=name, method=args.method, metric="mse")
             for name in args.presets}
  recipes |= {f"{steps} steps": options.Options(steps=steps, method=args.method, metric="mse")
              for steps in args.steps}
  if args.plain_layers:
    # Before the model is loaded, which would choose the kernels of a child too.
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
      baselines = [pool.submit(baseline, args.model_path, rgb, lmbda, args.plain_steps).result()
                   for rgb, lmbda in cases]
    recipes = {BASELINE: options.Options(metric="mse")} | recipes
  model = loading.load(args.model_path)
  from tfc_inference.encoder import encode
  from tfc_inference.tf_runtime import tf

  results: dict[str, list[tuple[float, float]]] = {}
  for index, (rgb, lmbda) in enumerate(cases):
    rate_index = model.rate_index(lmbda)
    for name, recipe in recipes.items():
      encoder = encode.Encoder.of(model, recipe)
      image = encoder.for_image(pictures.Picture(rgb))
      start, problem = image.analyze(rate_index), image.problem(rate_index, image.lambdas(lmbda))
      if name == BASELINE:
        arrays, seconds = baselines[index]
        latents = list(map(tf.constant, arrays))
      else:
        encoder.new_search().refine(problem, start, 1)  # This traces.
        started = time.perf_counter()
        latents = list(encoder.new_search().refine(problem, start))
        seconds = time.perf_counter() - started
      before, after = (image.code(each, rate_index).cost(lmbda) for each in (start, latents))
      results.setdefault(name, []).append((100 * (1 - after / before), seconds))

  base_gain, base_seconds = np.mean(next(iter(results.values())), 0)
  print("| Recipe | Gain, each image | Mean | Of the first's | Seconds | Times faster |")
  for name, rows in results.items():
    gain, seconds = np.mean(rows, 0)
    each = ", ".join(f"{row[0]:.2f}%" for row in rows)
    print(f"| {name} | {each} | {gain:.2f}% | {gain / base_gain:.0%} | {seconds:.1f} | "
          f"{base_seconds / seconds:.0f} |")


def step_seconds(model: Any, rgb: np.ndarray, device: devices.DeviceConfig) -> float:
  """Returns the time of one step of the default search on this image, without tracing."""
  from tfc_inference.encoder import encode

  encoder = encode.Encoder(model, options.Options(metric="mse"), device)
  with device.applied():
    image = encoder.for_image(pictures.Picture(rgb))
    rate_index = image.rate_index(.01)
    refine = functools.partial(
        encoder.new_search().refine, image.problem(rate_index, image.lambdas(.01)),
        image.analyze(rate_index), TIMED_STEPS)
    return min(timeit.repeat(refine, repeat=2, number=1)) / TIMED_STEPS


def pyramid_products(model: Any) -> float:
  """Returns the multiply-adds for each pixel of a step's forward pass, without the details."""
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
  if modulation := layers.step_modulations.get("synthesis"):
    total += (math.prod(modulation.hidden.shape) + math.prod(modulation.out.shape)) / stride ** 2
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
  """Returns the multiply-adds for each pixel of a step's forward pass."""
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


def step(args: argparse.Namespace) -> None:
  """A step's FLOP/s on one core, beside matrix multiplication's."""
  devices.limit_threads(1)
  counters = {"pyramid-2": pyramid_products, "pyramid-1": pyramid_products,
              "photo-1": hyperprior_products}
  models = {name: loading.load(name) for name in counters}
  from tfc_inference.tf_runtime import tf

  untiled = devices.DeviceConfig(dtype=devices.for_cpu().dtype, tile_side=2048)
  square = tf.cast(tf.random.normal([2048, 2048]), untiled.dtype)
  fastest = min(timeit.repeat(lambda: tf.matmul(square, square), repeat=6, number=1))
  peak = 2 * 2048 ** 3 / fastest / 1e9
  print(f"Matrix multiplication, {untiled.dtype}: {peak:.0f} GFLOP/s")
  rgb = np.random.default_rng(0).integers(100, 130, (args.height, args.width, 3), np.uint8)
  print("| Model | kMAC a pixel | Seconds a step | GFLOP/s | Of the peak |")
  for name, model in models.items():
    products, seconds = counters[name](model), step_seconds(model, rgb, untiled)
    # A product is two operations, and the backward pass repeats each.
    speed = 4 * products * args.height * args.width / 1e9 / seconds
    print(f"| {name} | {products / 1000:.1f} | {seconds:.3f} | {speed:.0f} | {speed / peak:.0%} |")


def main() -> None:
  benchmarks = common.Subcommands(__doc__)
  parser = benchmarks.add(presets)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--qualities", type=int, nargs="+", required=True, help="One for each.")
  parser.add_argument("--side", type=int, help="Use only the middle. A multiple of 64.")
  parser.add_argument("--steps", type=int, nargs="+", default=[], help="More lengths to try.")
  parser.add_argument("--model_path", default="pyramid-2")
  parser.add_argument("--presets", nargs="*", default=["paper", "fast", "default", "best"])
  parser.add_argument("--method", help="For all presets, in place of their own.")
  parser.add_argument("--plain_layers", action="store_true",
                      help="First run the paper's recipe on TFC's layers. For a hyperprior model.")
  parser.add_argument("--plain_steps", type=int, default=2000, help="Of that recipe.")

  parser = benchmarks.add(step)
  parser.add_argument("--width", type=int, default=768)
  parser.add_argument("--height", type=int, default=512)
  benchmarks.run()


if __name__ == "__main__":
  main()
