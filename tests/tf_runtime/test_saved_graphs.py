"""The cache of traced graphs."""

import os
import stat
import sys

import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from tfc_inference.models import weights
from tfc_inference.tf_runtime import saved_graphs

SPECS = [tf.TensorSpec([None], tf.float32)]
posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
  for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
    monkeypatch.setenv(name, str(tmp_path / "cache"))
  return tmp_path / "cache/tfc-inference/graphs"


def traces(identity="a", specs=SPECS):
  """How often getting and calling the function traces it."""
  calls, weight = [], tf.range(1000.)

  def function(x):
    calls.append(1)
    return [x + tf.reduce_sum(weight), x]

  first, second = saved_graphs.function(function, specs, identity)(tf.constant([1., 2.]))
  assert (first.tolist(), second.tolist()) == ([499501, 499502], [1, 2])
  return len(calls)


@pytest.mark.both_stacks
def test_a_graph_is_traced_once_for_all_that_shapes_it(folder, monkeypatch):
  assert [traces(), traces(), traces("b"), traces(specs=[tf.TensorSpec([2])])] == [1, 0, 1, 1]
  monkeypatch.setattr(saved_graphs, "_surroundings", lambda: "another release")
  assert [traces(), traces()] == [1, 0]


def test_the_digest_sees_the_encoders_weights_too(tiny):
  source = tiny.weights
  name = next(name for name in source.arrays if name.startswith("prior/"))
  other = weights.Weights(source.config, {**source.arrays, name: source.arrays[name] + 1})
  assert other.fingerprint == source.fingerprint and other.digest != source.digest


@pytest.mark.parametrize("damage", [
    lambda data: b"", lambda data: data[:len(data) // 2],
    lambda data: data.replace(np.float32(999).tobytes(), np.float32(5).tobytes())])
def test_a_damaged_graph_is_traced_again_and_mended(folder, damage):
  traces()
  path, = folder.iterdir()
  path.write_bytes(damage(path.read_bytes()))
  assert [traces(), traces()] == [1, 0]


def test_a_cache_that_cannot_be_made_costs_only_time(folder):
  folder.parents[1].write_text("A file is in the way.")
  assert [traces(), traces()] == [1, 1]


@posix
def test_the_cache_is_private_and_an_open_one_is_not_used(folder):
  traces()
  path, = folder.iterdir()
  assert [stat.S_IMODE(each.stat().st_mode) for each in (folder, path)] == [0o700, 0o600]
  folder.chmod(0o777)
  assert [traces(), traces("b"), traces("b")] == [1, 1, 1]
  assert list(folder.iterdir()) == [path]


def test_the_graphs_that_were_used_last_stay(folder, monkeypatch):
  monkeypatch.setattr(saved_graphs, "_MOST_GRAPHS", 2)
  traces("a"), traces("b")
  for path in folder.iterdir():
    os.utime(path, (1, 1))
  assert [traces(name) for name in "acab"] == [0, 1, 0, 1]
  assert len(list(folder.iterdir())) == 2


@pytest.mark.both_stacks
def test_a_second_process_writes_the_same_bytes_without_tracing_or_keras(folder, tmp_path):
  Image.fromarray(helpers.photo()).save(tmp_path / "in.png")
  command = ["--model_path", helpers.TINY_GROWN, "compress", "in.png"]
  helpers.run([*helpers.SGA, *command, "first.tfci"], tmp_path)
  helpers.run([sys.executable, "-c", """
import sys
from tfc_inference.cli import main
from tfc_inference.system import startup
startup.prefer_onednn()
from tfc_inference.tf_runtime import saved_graphs
del saved_graphs._traced
assert not main.run(sys.argv)
assert not {"keras", "tf_keras", "tensorflow_probability"} & set(sys.modules)
from tfc_inference.tf_runtime import range_coder, tfc
assert tfc.create_range_encoder is range_coder.create_range_encoder
""", *command, "second.tfci"], tmp_path)
  assert list(folder.iterdir())
  assert (tmp_path / "first.tfci").read_bytes() == (tmp_path / "second.tfci").read_bytes()
