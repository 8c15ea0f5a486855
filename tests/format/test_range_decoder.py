"""Our range decoder, beside TFC's and beside the manual's."""

import re

import helpers
import hypothesis
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import strategies as st

from tfc_inference import Error, native
from tfc_inference.format import fingerprints, range_decoder
from tfc_inference.models.hyperprior import freezing
from tfc_inference.networks import range_coding

ARRAYS = freezing.gaussian_tables(np.array([.11, 3., 200.]), np.array([0., .3, 0.]))
OURS = range_decoder.Tables(**ARRAYS)
THEIRS = range_coding.Tables(**{name: tf.constant(array) for name, array in ARRAYS.items()})
SYMBOLS = st.integers(-1, 1) | st.integers(-range_coding.MAX_SYMBOL, range_coding.MAX_SYMBOL)
PAIRS = st.lists(st.tuples(SYMBOLS, st.integers(0, 2)), min_size=1).map(
    lambda pairs: np.array(pairs, np.int32).T)


@pytest.fixture(scope="module", params=["Python", pytest.param("C", marks=helpers.needs_compiler)])
def loop(request):
  with pytest.MonkeyPatch.context() as patch:
    if request.param == "Python":
      patch.setattr(native, "extension", None)
    yield


def decoded(tables, string, indexes):
  try:
    reader = tables.reader(string)
    return np.asarray(reader.finish(reader.read(indexes))).tolist()
  except (Error, tf.errors.InvalidArgumentError):
    return None


@hypothesis.settings(max_examples=100)
@hypothesis.given(PAIRS, st.binary(max_size=3), st.integers(0, 3))
def test_it_takes_and_refuses_the_strings_that_tfc_does(loop, pairs, added, removed):
  symbols, indexes = pairs
  string = THEIRS.encode(symbols, indexes).numpy()
  assert decoded(OURS, string, indexes) == symbols.tolist()
  changed = string[:len(string) - removed] + added
  assert decoded(OURS, changed, indexes) == decoded(THEIRS, changed, indexes)


def test_long_and_empty_parts_come_back(loop):
  random = np.random.default_rng(0)
  parts = [(np.int32(random.standard_cauchy(count).clip(-9999, 9999)),
            random.integers(0, 3, count, np.int32)) for count in (150_000, 0, 7)]
  reader = OURS.reader(THEIRS.encode_parts(parts).numpy())
  for symbols, indexes in parts:
    np.testing.assert_array_equal(reader.read(indexes), symbols)
  reader.finish(None)


def test_the_manual_specifies_the_range_coder():
  blocks = re.findall(r"```py\n(.*?)```", (helpers.ROOT / "docs/file-format.md").read_text(), re.S)
  code, = (block for block in blocks if "0x85ebca6b" not in block)  # The other is the grain's.
  exec(code, names := {})
  indexes = np.random.default_rng(0).integers(1, 3, 3000, np.int32)
  places = np.random.default_rng(1).integers(0, ARRAYS["sizes"][indexes], dtype=np.int32)
  tables = [row[1:].tolist() for row in np.split(ARRAYS["cdf"], np.cumsum(ARRAYS["sizes"] + 3))]
  string = THEIRS.encode(places + ARRAYS["lowest"][indexes], indexes).numpy()
  assert names["decode"](string, [tables[index] for index in indexes]) == places.tolist()
  with pytest.raises(AssertionError):
    names["decode"](string + b"\0\0\1", [tables[index] for index in indexes])


def test_the_fingerprint_is_tensorflows():
  texts = [np.random.default_rng(length).bytes(length) for length in (*range(200), 5000)]
  assert [fingerprints.of(text) for text in texts] == (
      tf.fingerprint(texts).numpy().view("<u8").ravel().tolist())
