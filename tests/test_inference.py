import dataclasses

import helpers
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfc_inference
from tfc_inference import options
from tfc_inference.inference import loop, methods, objectives, refinement, rounding
from tfc_inference.layers import tiles


def noise(seed=0):
  return rounding.Noise(tf.constant([seed, 0], tf.int64))


@pytest.mark.parametrize("x, temperature", [(2.3, .5), (-.4, .2)])
def test_sga_samples_tfps_relaxed_distribution(x, temperature):
  distances = np.float32([x - np.floor(x), np.ceil(x) - x])
  one_hot = tfp.distributions.RelaxedOneHotCategorical(
      temperature, logits=-np.arctanh(distances) / temperature).sample(20000, seed=[1, 2])
  expected = np.floor(x) + one_hot[:, 1].numpy()
  samples = rounding.gumbel(tf.fill([20000], x), temperature, noise()).numpy()
  assert scipy.stats.ks_2samp(samples.round(3), expected.round(3)).statistic < .02


def test_the_supplements_scalar_example():
  """The mean of z^2 over rounding directions, and its limit round(x)^2."""
  x = tf.constant([-1.7, -.2, .4, 1.9])
  low, high = np.floor(x), np.ceil(x)
  for temperature in (.5, .1):
    down, up = (np.exp(-np.arctanh(d) / temperature) for d in (x - low, high - x))
    samples = tf.round(rounding.gumbel(tf.tile(x[None], [40000, 1]), temperature, noise()))
    np.testing.assert_allclose(np.mean(samples ** 2, 0),
                               (down * low ** 2 + up * high ** 2) / (down + up), atol=.03)
  np.testing.assert_allclose(rounding.expected(x, .005, None) ** 2, np.round(x) ** 2, atol=1e-4)
  z, = tfc_inference.refine(lambda z, quantize: quantize(z[0]) ** 2, [1.4], method="sga")
  assert round(float(z)) == 0


def test_the_paper_preset_is_the_supplements_recipe():
  recipe = methods.recipe(options.Options(preset="paper"))
  assert (recipe.method.rule, recipe.steps, recipe.reduced_precision) == (
      rounding.gumbel, 2000, False)
  steps = np.float32([0, 600, 1000, 1999])
  np.testing.assert_allclose(recipe.method.temperature(steps / 2000),
                             np.minimum(np.exp(-.001 * steps), .5), rtol=1e-5)
  rates = {name: float(method.learning_rate(.7, 2000.))
           for name, method in methods.METHODS.items() if name != "soft"}
  assert rates == pytest.approx(
      {"sga": .005, "map": .005, "noise": .005, "anneal": .005, "ste": .0001})


@pytest.mark.parametrize("step, temperature", [(0, .2), (400, .2), (1000, .0183), (2000, .000335)])
def test_deterministic_annealing_has_the_authors_own_schedule(step, temperature):
  schedule = methods.METHODS["anneal"].temperature
  assert float(schedule(tf.constant(step / 2000))) == pytest.approx(temperature, rel=.01)


def test_the_soft_method_cools_the_hyper_latents_early_and_then_holds_them():
  soft, z = methods.METHODS["soft"], tf.constant([-1.4, .45, 2.6])
  for progress, is_held in ((0., False), (.69, False), (.7, True), (.99, True)):
    quantize = rounding.Quantizer(soft.rule, soft.temperature(progress), noise(),
                                  soft.side_temperature(progress))
    with tf.GradientTape() as tape:
      tape.watch(z)
      side = quantize.side(z)
    assert np.array_equal(side, [-1, 0, 3]) == is_held
    assert np.array_equal(tape.gradient(side, z), [0, 0, 0]) == is_held


def test_refine_beats_plain_rounding_in_a_users_own_model():
  mixing = tf.constant(np.float32(np.random.default_rng(0).normal(size=(16, 16))))
  target = tf.random.stateless_normal([64, 16], [0, 0])

  def cost(latents, quantize):
    return tf.reduce_sum(tf.square((quantize(latents[0]) - target) @ mixing))

  refined = tfc_inference.refine(cost, [target], steps=300)
  assert cost(refined, tf.round) < .8 * cost([target], tf.round)


def problem(model, height=64, width=80):
  images, setting = tf.constant(helpers.photo(height, width)[None]), model.setting(.01)
  return model.analyze(images, setting), objectives.Inputs.of(images, setting, .01)


@pytest.mark.parametrize("name", ["anneal", "soft"])
def test_the_loop_agrees_under_xla(tiny, name):
  latents, inputs = problem(tiny)
  loops = [loop.Loop(objectives.WholeImage(tiny, tf.float32), methods.METHODS[name], jit)
           for jit in (False, True)]
  start = loops[0].true_cost(latents, inputs)
  plain, compiled = (loops[0].true_cost(one.run(latents, inputs, 40, 0), inputs) for one in loops)
  assert plain < start
  np.testing.assert_allclose(compiled, plain, rtol=.02)


@pytest.mark.parametrize("dtype", [tf.bfloat16, tf.float16])
def test_half_precision_gives_the_same_gradient(tiny, dtype):
  latents, inputs = problem(tiny)
  full, half = (objectives.WholeImage(tiny, one).gradient(latents, rounding.exact(), inputs)[1][0]
                for one in (tf.float32, dtype))
  assert tf.norm(half - full) < .2 * tf.norm(full)


def test_sizes_seeds_and_step_counts_share_one_trace(tiny):
  traces = []

  def rule(*arguments):
    traces.append(1)
    return rounding.soft(*arguments)

  recipe = methods.Recipe(dataclasses.replace(methods.METHODS["soft"], rule=rule), 0, True)
  counts = []
  for seed, size in enumerate([(32, 32), (48, 80), (17, 5)]):
    latents, inputs = problem(tiny, *size)
    refinement.loop_for(tiny, recipe, inputs).run(latents, inputs, 3 + 10 * seed, seed)
    counts.append(len(traces))
  assert counts[0] == counts[-1] > 0


def test_tiles_have_the_whole_images_cost_and_gradient(tiny, monkeypatch):
  monkeypatch.setattr(tiles, "SIDE", 256)
  latents, inputs = problem(tiny, 700, 470)
  assert len(inputs.boxes) == 6
  smooth = rounding.Quantizer(rounding.expected, tf.constant(.5), noise())
  whole, tiled = (kind(tiny, tf.float32) for kind in (objectives.WholeImage, objectives.Tiled))
  cost, gradients = whole.gradient(latents, smooth, inputs)
  tiled_cost, tiled_gradients = tiled.gradient(latents, smooth, inputs)
  np.testing.assert_allclose([tiled_cost, tiled.cost(latents, smooth, inputs)], [cost] * 2, 1e-4)
  for ours, expected in zip(tiled_gradients, gradients, strict=True):
    np.testing.assert_allclose(ours, expected, atol=2e-3 * np.abs(expected).max())
