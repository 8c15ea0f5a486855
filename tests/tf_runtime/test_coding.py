from concurrent import futures

import hypothesis
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import strategies as st

from tfc_inference.models.hyperprior import freezing, stacks
from tfc_inference.networks import fixed_point, gaussians, range_coding

TABLES = range_coding.Tables(**{
    name: tf.constant(array)
    for name, array in freezing.gaussian_tables(np.array([.11, 3.]), np.zeros(2)).items()})
SYMBOLS = st.integers(-4, 4) | st.integers(-range_coding.MAX_SYMBOL, range_coding.MAX_SYMBOL)


def decode(string, indexes):
  reader = TABLES.reader(string)
  return reader.finish(reader.read(indexes))


@hypothesis.given(st.lists(st.tuples(SYMBOLS, st.integers(0, 1)), min_size=1))
def test_any_symbol_comes_back(pairs):
  symbols, indexes = tf.unstack(tf.constant(pairs), axis=1)
  np.testing.assert_array_equal(decode(TABLES.encode(symbols, indexes), indexes), symbols)


def some_symbols(count, seed=0):
  random = np.random.default_rng(seed)
  indexes = random.integers(0, 2, count, np.int32)
  return np.rint(random.laplace(0, .1 + 3 * indexes)).astype(np.int32), indexes


def through_the_coder(parts):
  reader = range_coding.Reader(TABLES, TABLES.encode_parts(parts))
  return reader.finish(tf.concat([reader.read(indexes) for _, indexes in parts], 0))


def test_threads_code_long_and_empty_parts_at_once():
  jobs = [[some_symbols(count, seed) for count in (70_000, 0, seed)] for seed in range(6)]
  with futures.ThreadPoolExecutor(3) as pool:
    for parts, symbols in zip(jobs, pool.map(through_the_coder, jobs), strict=True):
      np.testing.assert_array_equal(symbols, np.concatenate([part[0] for part in parts]))


def test_parts_come_back_within_a_saved_condition(tmp_path):
  module = tf.Module()
  module.code = tf.function(
      lambda symbols, indexes: tf.cond(
          tf.size(symbols) > 1, lambda: through_the_coder([(symbols, indexes)] * 2),
          lambda: symbols), [tf.TensorSpec([None], tf.int32)] * 2, autograph=False)
  tf.saved_model.save(module, str(tmp_path))
  saved = tf.saved_model.load(str(tmp_path))
  for count in (5, 40_000):
    symbols, indexes = some_symbols(count)
    np.testing.assert_array_equal(saved.code(symbols, indexes), np.tile(symbols, 2))


@pytest.mark.parametrize("damage", [lambda s: s[:40], lambda s: s + b"more words", lambda s: b""])
def test_a_string_of_the_wrong_length_is_refused(damage):
  symbols, indexes = some_symbols(500)
  with pytest.raises(tf.errors.InvalidArgumentError, match="damaged"):
    decode(damage(TABLES.encode(symbols, indexes).numpy()), indexes)


@pytest.mark.parametrize("stride, transposed", [(1, False), (2, False), (1, True), (2, True)])
@pytest.mark.parametrize("array", [np.asarray, tf.constant])
def test_exact_convolution_is_the_float_one(stride, transposed, array):
  random = np.random.default_rng(0)
  kernel, x = random.integers(-9, 9, (5, 5, 3, 4)), random.integers(-9, 9, (2, 7, 6, 3))
  stack = stacks.Stack([
      stacks.Conv(tf.constant(np.float32(kernel)), None, stride, transposed, "linear")])
  exact = fixed_point.Convolution(array(kernel), stride, transposed)(array(np.float64(x)))
  np.testing.assert_array_equal(exact, np.rint(stack(np.float32(x))))


def test_the_worst_input_cannot_overflow():
  channels = 2000
  layer = fixed_point.quantize(np.full((3, 3, channels, 1), 1.9), np.ones(1))
  x = tf.fill([1, 3, 3, channels], tf.constant(fixed_point.LIMIT - 1, tf.float64))
  total = fixed_point.Convolution(tf.constant(layer["kernel"]), 1, False)(x)[0, 1, 1, 0]
  assert int(total) == int(layer["kernel"].sum(dtype=np.int64)) * (fixed_point.LIMIT - 1)
  assert 2 ** 51 < int(total) + int(layer["bias"][0]) < 2 ** 53


def test_a_fractional_mean_finds_the_nearest_table():
  counts, _, table_means = gaussians.layout(np.array([.11, 1., 20.]))
  means = np.linspace(-3, 3, 301)
  for index, count in enumerate(counts):
    origin, table = gaussians.TableIndex(counts).locate(
        fixed_point.to_fixed(means), np.full(means.shape, index))
    assert np.abs(origin + table_means[table] - means).max() <= .5 / count + 1e-4
