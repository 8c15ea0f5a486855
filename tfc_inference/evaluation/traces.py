"""The true and the relaxed objective during a refinement (the paper's Figure 3)."""

import numpy as np
import tensorflow as tf

from tfc_inference import options
from tfc_inference.inference import family, loop, methods, objectives, refinement


def trace(model: family.Model, rgb: np.ndarray, chosen: options.Options) -> np.ndarray:
  """Rows of step, true cost and relaxed cost: the model's estimates, per pixel."""
  recipe, lmbda = methods.recipe(chosen), float(chosen.lmbda or model.lambdas[0])
  images, setting = tf.constant(rgb[None]), model.setting(lmbda)
  inputs = objectives.Inputs.of(images, setting, lmbda)
  optimizer = refinement.loop_for(model, recipe, inputs)
  rows = []

  def observe(step: int, latents: loop.Latents, relaxed: tf.Tensor) -> None:
    rows.append([step, float(optimizer.true_cost(latents, inputs)[0]), float(relaxed)])

  optimizer.run(model.analyze(images, setting), inputs, recipe.steps, chosen.seed, observe)
  return np.reshape(rows, [-1, 3]) / [1, rgb.size / 3, rgb.size / 3]
