import helpers
import numpy as np
import pytest
import tensorflow as tf

from tfc_inference.models import rates
from tfc_inference.models.hyperprior import stacks, transforms
from tfc_inference.networks import tiles
from tfc_inference.tf_runtime import tfc


@helpers.needs_tfc
@pytest.mark.parametrize("name", stacks.LAYOUTS)
@pytest.mark.parametrize("size", [(1, 1), (16, 21), (19, 6)])
def test_a_transform_equals_its_tfc_layers(name, size):
  transform = transforms.Transform(name, 3, 4, 3, "rdft")
  for variable in transform.trainable_variables:
    variable.assign_add(tf.random.stateless_uniform(variable.shape, [1, 2], 0, .05))
  expected = x = tf.random.stateless_normal([2, *size, 3], [0, 0])
  for layer in transform.convolutions:
    expected = layer(expected)
  np.testing.assert_allclose(transform(x), expected, rtol=1e-3, atol=1e-4)


def test_the_bfloat16_kernel_gradient_of_a_single_position():
  kernel, x = tf.ones([5, 5, 4, 4]), tf.ones([3, 1, 1, 4])
  tf.fill([3, 5, 5, 4, 4], 1e30)  # Leaves something behind in freed memory.
  with tf.GradientTape() as tape:
    tape.watch(kernel)
    y = stacks.Stack([stacks.Conv(kernel, None, 2, False, "linear")], tf.bfloat16)(x)
  np.testing.assert_array_equal(tape.gradient(y, kernel),
                                np.pad(np.full((1, 1, 4, 4), 3), [(2, 2), (2, 2), (0, 0), (0, 0)]))


def test_assign_inverts_convs():
  source, copy = (transforms.Transform("analysis", 3, 4, 5, kind) for kind in ("variable", "rdft"))
  copy.assign(source.convs())
  x = tf.random.stateless_normal([1, 20, 20, 3], [0, 0])
  np.testing.assert_allclose(copy(x), source(x), atol=1e-5)


@pytest.mark.parametrize("name, strides, margin, shape", [
    ("analysis", (1, 16), 64, (300, 270, 3)), ("synthesis", (16, 1), 32, (19, 17, 12)),
    ("hyper_analysis", (16, 64), 128, (37, 26, 12)),
    ("hyper_synthesis", (64, 16), 128, (9, 7, 8))])
def test_tiles_give_the_whole_images_result(tiny, monkeypatch, name, strides, margin, shape):
  stack = stacks.Stack(stacks.stored_convs(tiny.arrays, name))
  x = tf.random.stateless_uniform([1, *shape], [0, 0], -.3, .3)
  monkeypatch.setattr(tiles, "SIDE", 128)
  np.testing.assert_allclose(tiles.apply(stack, x, *strides, margin), stack(x), atol=1e-5)


def test_gaussian_bits_are_those_of_tfcs_prior():
  residual, scale = np.float32([0, .3, -1, 4, -20]), np.float32([.11, .2, .6, 2, 30])
  expected = -np.log2(tfc.NoisyNormal(loc=0., scale=scale).prob(residual))
  np.testing.assert_allclose(rates.gaussian_bits(residual, np.log(scale)), expected, atol=1e-3)
