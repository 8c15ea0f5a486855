
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfc_inference
from tfc_inference import options
from tfc_inference.search import methods, rounding, sga


def noise(seed=0):
  return rounding.Noise(seed)


@pytest.mark.parametrize("x, temperature", [(2.3, .5), (-.4, .2)])
@pytest.mark.both_stacks
def test_sga_samples_tfps_relaxed_distribution(x, temperature):
  distances = np.float32([x - np.floor(x), np.ceil(x) - x])
  one_hot = tfp.distributions.RelaxedOneHotCategorical(
      temperature, logits=-np.arctanh(distances) / temperature).sample(20000, seed=[1, 2])
  expected = np.float32(np.floor(x)) + one_hot[:, 1].numpy()
  samples = sga.sample(tf.fill([20000], x), temperature, noise()).numpy()
  assert scipy.stats.ks_2samp(samples.round(3), expected.round(3)).statistic < .02


@pytest.mark.parametrize("temperature", [.5, .135, .02])
def test_sga_has_the_gradient_of_a_gumbel_softmax_even_where_it_is_sure(temperature):
  x = tf.constant(np.float32(np.linspace(-1.999, 1.999, 2000)))
  with tf.GradientTape(persistent=True) as tape:
    tape.watch(x)
    relaxed = sga.sample(x, temperature, noise())
    uniform = tf.random.stateless_uniform(*noise()._next(x))
    logit = sga.up_logit(x, temperature) + tf.math.log(uniform / (1 - uniform))
    plain = tf.floor(x) + tf.sigmoid(logit / temperature)
  np.testing.assert_allclose(relaxed, plain, atol=1e-4)
  np.testing.assert_allclose(tape.gradient(relaxed, x), tape.gradient(plain, x), 1e-2, 1e-3)


def test_sgas_noise_for_an_image_depends_on_the_seed_and_not_on_its_batch():
  x = tf.random.stateless_normal([3, 4, 4, 2], [0, 0])
  together, alone, other = (sga.sample(part, .5, rounding.Noise(seed, shared_by_batch=True))
                            for part, seed in ((x, 0), (x[2:], 0), (x[2:], 1)))
  np.testing.assert_allclose(together[2:], alone, atol=1e-6)
  assert not np.allclose(alone, other, atol=.01)


@pytest.mark.both_stacks
def test_the_supplements_scalar_example():
  """The mean of z^2 over rounding directions, and its limit round(x)^2."""
  x = tf.constant([-1.7, -.2, .4, 1.9])
  low, high = np.floor(x), np.ceil(x)
  for temperature in (.5, .1):
    down, up = (np.exp(-np.arctanh(d) / temperature) for d in (x - low, high - x))
    samples = tf.round(sga.sample(tf.tile(x[None], [40000, 1]), temperature, noise()))
    np.testing.assert_allclose(np.mean(samples ** 2, 0),
                               (down * low ** 2 + up * high ** 2) / (down + up), atol=.03)
  np.testing.assert_allclose(sga.mean(x, .005, None) ** 2, np.round(x) ** 2, atol=1e-4)
  z, = tfc_inference.refine(lambda z, quantize: quantize(z[0]) ** 2, [1.4], method="sga")
  assert round(float(z)) == 0


def test_the_paper_preset_is_the_supplements_recipe():
  search_config = methods.search_config(options.Options(preset="paper"))
  assert (search_config.method.update.rule, search_config.steps,
          search_config.reduced_precision) == (
      sga.sample, 2000, False)
  steps = np.float32([0, 600, 1000, 1999])
  np.testing.assert_allclose(search_config.method.update.temperature(steps / 2000),
                             np.minimum(np.exp(-.001 * steps), .5), rtol=1e-5)
  rates = {name: float(methods.search_config(options.Options(method=name)).method.update
                       .learning_rate(.7, 2000.))
           for name in ("sga", "map", "noise", "anneal", "ste")}
  assert rates == pytest.approx(
      {"sga": .005, "map": .005, "noise": .005, "anneal": .005, "ste": .0001})


@pytest.mark.parametrize("step, temperature", [(0, .2), (400, .2), (1000, .0183), (2000, .000335)])
def test_deterministic_annealing_has_the_authors_own_schedule(step, temperature):
  schedule = methods.search_config(options.Options(method="anneal")).method.update.temperature
  assert float(schedule(tf.constant(step / 2000))) == pytest.approx(temperature, rel=.01)


def test_the_soft_method_cools_the_hyper_latents_early_and_then_holds_them():
  soft, z = methods.METHODS["soft"].update, tf.constant([-1.4, .45, 2.6])
  for progress, is_held in ((0., False), (.69, False), (.7, True), (.99, True)):
    quantize = rounding.Quantizer(soft.rule, soft.temperature(progress), noise(),
                                  soft.hyper_temperature(progress))
    with tf.GradientTape() as tape:
      tape.watch(z)
      side = quantize.hyper(z)
    assert np.array_equal(side, [-1, 0, 3]) == is_held
    assert np.array_equal(tape.gradient(side, z), [0, 0, 0]) == is_held


def test_refine_beats_plain_rounding_in_a_users_own_model():
  mixing = tf.constant(np.float32(np.random.default_rng(0).normal(size=(16, 16))))
  target = tf.random.stateless_normal([64, 16], [0, 0])

  def cost(latents, quantize):
    return tf.reduce_sum(tf.square((quantize(latents[0]) - target) @ mixing))

  refined = tfc_inference.refine(cost, [target], steps=300)
  assert cost(refined, tf.round) < .8 * cost([target], tf.round)
