"""Holds the stand-in against TFC itself."""

import time

import helpers
import numpy as np
import pytest
import tensorflow as tf

from tfc_inference.models.hyperprior import transforms
from tfc_inference.tf_runtime import packing, tfc
from tfc_inference.tf_runtime import tfc_standin as ours

# Certain, rare, even and lopsided symbols. Even ones make zero words, and long carries.
WEIGHTS = [[65535, 1], [1, 65534, 1], [32768, 32768], [256] * 256, [21845, 21846, 21845],
           [1] * 40 + [65000] + [31] * 16]
CDF = tf.constant(np.concatenate([[16, 0, *np.cumsum(row)] for row in WEIGHTS]), tf.int32)
SIZES = np.array([len(row) for row in WEIGHTS])


def encode(library, parts):
  handle = library.create_range_encoder([], CDF)
  for indexes, symbols in parts:
    handle = library.entropy_encode_index(handle, indexes, symbols)
  return library.entropy_encode_finalize(handle).numpy()


def decode(library, string, indexes):
  handle, symbols = library.entropy_decode_index(
      library.create_range_decoder(string, CDF), indexes, [len(indexes)], tf.int32)
  return symbols.numpy().tolist(), bool(library.entropy_decode_finalize(handle))


def message(random, count):
  tables = random.choice(len(WEIGHTS), random.integers(1, 4))
  indexes = random.choice(tables, count).astype(np.int32)
  shares = [random.random(count), np.zeros(count), np.full(count, .5), np.full(count, .999)]
  chosen = np.where(random.random(count) < .2, shares[0], shares[random.integers(4)])
  return indexes, (chosen * SIZES[indexes]).astype(np.int32)


@helpers.needs_tfc
def test_the_coder_writes_and_reads_tfcs_bytes():
  random = np.random.default_rng(0)
  for count in [*random.integers(0, 30, 400), 2 ** 15, 100_000]:
    parts = [message(random, count), message(random, random.integers(3))]
    indexes, symbols = map(np.concatenate, zip(*parts, strict=True))
    string = encode(tfc, parts)
    assert encode(ours, parts) == string
    assert decode(ours, string, indexes) == (symbols.tolist(), True)


@helpers.needs_tfc
@pytest.mark.parametrize("last", [0, 1, 2])
def test_a_carry_runs_through_many_words(last):
  # The middle third keeps a half inside the interval, until the last symbol decides.
  indexes = np.full(300, 4, np.int32)
  symbols, _ = decode(tfc, b"\x80", indexes)
  parts = [(indexes, np.int32(symbols)), (indexes[:9], np.full(9, last, np.int32))]
  assert encode(ours, parts[:1]) == encode(tfc, parts[:1]) == b"\x80"
  assert encode(ours, parts) == encode(tfc, parts)


@helpers.needs_tfc
def test_any_bytes_decode_as_under_tfc():
  random, verdicts = np.random.default_rng(1), set()
  for _ in range(300):
    indexes, _ = message(random, random.integers(1, 12))
    string = random.bytes(random.integers(6)) + b"\0" * random.integers(2)
    symbols, is_whole = decode(tfc, string, indexes)
    assert decode(ours, string, indexes) == (symbols, is_whole)
    verdicts.add(is_whole)
  assert verdicts == {False, True}


@pytest.mark.parametrize("index, symbol", [(0, 2), (1, -1), (len(WEIGHTS), 0)])
@pytest.mark.both_stacks
def test_a_symbol_outside_the_tables_is_refused(index, symbol):
  with pytest.raises(tf.errors.InvalidArgumentError):
    encode(ours, [(np.int32([index]), np.int32([symbol]))])


@pytest.mark.both_stacks
def test_new_lengths_and_contents_compile_nothing():
  random = np.random.default_rng(2)

  def seconds():
    indexes, symbols = message(random, random.integers(1, 3000))
    started = time.process_time()
    assert decode(ours, encode(ours, [(indexes, symbols)]), indexes) == (symbols.tolist(), True)
    return time.process_time() - started

  # Compiling the two loops takes a few tenths of a second.
  assert np.median([seconds() for _ in range(15)]) < .08


@helpers.needs_tfc
@pytest.mark.parametrize("size, power", [(2, 1), (9, 8), (300, 1), (300, 30), (4000, 5)])
def test_tables_are_tfcs(size, power):
  for seed in range(5):
    masses = np.random.default_rng(seed).random(size) ** power
    pmf = np.float32(masses / masses.sum())
    np.testing.assert_array_equal(ours.pmf_to_quantized_cdf(pmf, 16),
                                  tfc.pmf_to_quantized_cdf(pmf, 16))


@helpers.needs_tfc
def test_tables_of_equal_masses_differ_only_in_their_order():
  masses = np.exp(-np.linspace(-6, 6, 201) ** 2)
  pmf = np.float32(masses / masses.sum())
  np.testing.assert_array_equal(
      *(np.sort(np.diff(library.pmf_to_quantized_cdf(pmf, 16))) for library in (ours, tfc)))


@helpers.needs_tfc
def test_the_container_has_tfcs_bytes():
  tensors = [tf.constant([1, -2, 2 ** 40]), tf.constant([b"\0a\0\0", b""]), tf.constant([7])]
  packed = tfc.PackedTensors()
  packed.pack(tensors)
  data = tf.train.Example.FromString(packed.string).SerializeToString(deterministic=True)
  assert packing.pack(tensors, b"") == data


def assert_same_with_gradients(function, x):
  """`function` takes a library and `x`. Gradients come in with both signs."""
  results = []
  for library in (ours, tfc):
    with tf.GradientTape() as tape:
      tape.watch(x)
      y = function(library, x)
    results.append([y, tape.gradient(y, x, tf.random.stateless_normal(y.shape, [1, 1]))])
  np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-5)


@helpers.needs_tfc
@pytest.mark.parametrize("name, arguments", [
    ("round_st", []), ("soft_round", [1e-5]), ("soft_round", [.5]), ("soft_round", [12.]),
    ("lower_bound", [.5]), ("upper_bound", [-1.])])
def test_surrogates_are_tfcs(name, arguments):
  assert_same_with_gradients(lambda library, x: getattr(library, name)(x, *arguments),
                             tf.range(-3, 3, .125))


@helpers.needs_tfc
@pytest.mark.parametrize("method", ["cdf", "log_prob"])
def test_the_factorized_density_is_tfcs(method):
  priors = {library: library.NoisyDeepFactorized(batch_shape=(4,), init_scale=3.).base
            for library in (ours, tfc)}
  for mine, theirs in zip(priors[ours].variables, priors[tfc].variables, strict=True):
    np.testing.assert_allclose(mine, theirs, atol=1 if "bias" in mine.name else 1e-6)
    mine.assign(theirs.assign_add(tf.random.stateless_normal(mine.shape, [0, 0])))
  assert_same_with_gradients(lambda library, x: getattr(priors[library], method)(x),
                             4 * tf.random.stateless_normal([2, 5, 3, 4], [0, 1]))


@helpers.needs_tfc
def test_the_noisy_gaussian_is_tfcs():
  x, scale = np.arange(-20., 21), np.geomspace(.5, 60, 41)
  np.testing.assert_allclose(
      *(library.NoisyNormal(loc=scale * 0 + .3, scale=scale).prob(x) for library in (ours, tfc)))


@helpers.needs_tfc
@pytest.mark.parametrize("kernels", ["rdft", "variable"])
@pytest.mark.parametrize("name", ["synthesis", "hyper_analysis"])
def test_a_transform_starts_computes_and_learns_as_with_tfcs_layers(monkeypatch, name, kernels):
  theirs = transforms.Transform(name, 16, 16, 16, kernels)
  with monkeypatch.context() as patch:
    patch.setattr(transforms, "tfc", ours)
    mine = transforms.Transform(name, 16, 16, 16, kernels)
  for own, other in zip(mine.trainable_variables, theirs.trainable_variables, strict=True):
    if own.shape.rank == 4:
      assert np.std(own) == pytest.approx(np.std(other), rel=.1)
    else:
      np.testing.assert_allclose(own, other, rtol=1e-6)
    # Some of GDN's roots go below their bound.
    own.assign(other.assign_add(.01 * tf.random.stateless_normal(own.shape, [0, 0])))
  x, results = tf.random.stateless_normal([1, 3, 2, 16], [0, 1]), []
  for transform, library in ((mine, ours), (theirs, tfc)):
    monkeypatch.setattr(transforms, "tfc", library)
    with tf.GradientTape() as tape:
      y = transform(x)
    results.append([y, *tape.gradient(y, transform.trainable_variables)])
  for own, other in zip(*results, strict=True):
    np.testing.assert_allclose(own, other, atol=1e-4 * np.abs(other).max())
