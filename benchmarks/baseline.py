"""The paper's recipe on plain TFC layers and priors, in float32.

`common.baseline` runs this in a process with TensorFlow's defaults:
  baseline.py MODEL IMAGES.npy LAMBDAS STEPS OUTPUT.npz
"""

import math
import sys
import time

import numpy as np
import tensorflow_compression as tfc
import tensorflow_probability as tfp

from tfc_inference.models import loading
from tfc_inference.models.hyperprior import codec as hyperprior_codec
from tfc_inference.models.hyperprior import transforms
from tfc_inference.tf_runtime import tf


def tfc_layers(model: hyperprior_codec.HyperpriorCodec, name: str,
               kernels: str) -> tf.keras.Sequential:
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


def refine(model: hyperprior_codec.HyperpriorCodec, image: np.ndarray, lmbda: float,
           steps: int) -> tuple[list[tf.Tensor], float]:
  """Returns the latents, and the seconds of all steps but the first, which traces."""
  synthesis = tfc_layers(model, "synthesis", "rdft")
  hyper_synthesis = tfc_layers(model, "hyper_synthesis", "variable")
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


def main(model_path: str, images: str, lambdas: str, steps: str, output: str) -> None:
  model = loading.load(model_path)
  assert isinstance(model, hyperprior_codec.HyperpriorCodec)
  latents, seconds = zip(*(refine(model, image, float(lmbda), int(steps)) for image, lmbda
                           in zip(np.load(images), lambdas.split(","), strict=True)), strict=True)
  y, z = zip(*latents, strict=True)
  np.savez(output, y=y, z=z, seconds=seconds)


if __name__ == "__main__":
  main(*sys.argv[1:])
