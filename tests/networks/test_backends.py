"""The two backends are interchangeable."""

import inspect

import hypothesis
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import strategies as st

from tfc_inference.networks import numpy_backend, tf_backend


def test_both_have_the_same_functions():
  first, second = ({name for name, value in vars(backend).items()
                    if callable(value) and name[0].islower() and not inspect.isclass(value)}
                   for backend in (numpy_backend, tf_backend))
  assert first == second and len(first) > 30


@pytest.mark.parametrize("name, kernel, others", [
    ("conv", (1, 1, 4, 5), ()), ("conv", (3, 3, 4, 5), ()), ("conv", (3, 3, 4, 5), ("VALID",)),
    ("conv", (5, 5, 4, 2), ("SAME", 2)), ("exact_conv", (5, 5, 4, 2), ("VALID", 2)),
    ("upsample", (5, 5, 3, 4), (2,)), ("depth_to_space", None, (2,)), ("local_mean", None, ()),
    ("erode", None, (4, 2)), ("softsign", None, ()), ("crop", None, (1, 3, 4)),
    ("pad", None, ([[0, 0], [1, 1], [1, 1], [0, 0]], True))])
@pytest.mark.parametrize("size", [(6, 9), (11, 8)])
def test_both_give_the_same_values(monkeypatch, name, kernel, others, size):
  monkeypatch.setattr(numpy_backend, "_CACHED_BYTES", 1)
  random = np.random.default_rng(0)
  arrays = [np.float32(random.normal(size=shape)) for shape in ((2, *size, 4), kernel) if shape]
  np.testing.assert_allclose(getattr(numpy_backend, name)(*arrays, *others),
                             getattr(tf_backend, name)(*map(tf.constant, arrays), *others),
                             atol=1e-4)


@hypothesis.given(st.lists(st.floats(-1e3, 1e3, width=32) | st.sampled_from([.5, 1.5]), min_size=1))
def test_both_round_pixels_alike(values):
  values = np.float32(values)
  np.testing.assert_array_equal(numpy_backend.to_pixels(values), tf_backend.to_pixels(values))
