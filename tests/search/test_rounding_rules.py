"""A caller's own rounding rule, passed as `method`."""

import dataclasses
import gc
import runpy
import sys
import weakref

import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import tfc_inference
from tfc_inference import options
from tfc_inference.search import methods, rounding, sga, tiled
from tfc_inference.tf_runtime import devices

TARGET = tf.random.stateless_normal([8, 16], [0, 0])


def cost(latents, quantize):
  return tf.reduce_sum(tf.square(tf.reduce_sum(quantize(latents[0]) - TARGET, 1)))


@dataclasses.dataclass
class Sga:
  """It cannot be hashed, like any dataclass that is not frozen."""

  traces: int = 0

  def __call__(self, values, temperature, noise):
    self.traces += 1
    return sga.sample(values, temperature, noise)


def test_in_refine_a_rule_takes_the_place_of_sgas_and_changes_nothing_else():
  own, built_in = (tfc_inference.refine(cost, [TARGET], method=method, steps=200, seed=3)
                   for method in (Sga(), "sga"))
  assert cost(own, tf.round) < .5 * cost([TARGET], tf.round)
  np.testing.assert_array_equal(own, built_in)


def test_in_compress_too_and_it_is_traced_once(tiny):
  def compress(method, height=48):
    return tfc_inference.compress(tiny, helpers.photo(height, 48), method=method, steps=60)

  rule = Sga()
  assert compress(rule) == compress("sga") != compress("none")
  traces = rule.traces
  compress(rule, 32)
  assert rule.traces == traces


def test_a_model_keeps_the_loops_of_only_a_few_rules(tiny, monkeypatch):
  monkeypatch.setattr(tiny, "loops", {})

  def loop_for(method):
    return tiled.loop_for(tiny, methods.search_config(options.Options(method=method), tiny),
                          devices.choose("cpu")[0])

  built_in, rule = loop_for("sga"), Sga()
  assert loop_for(rule.__call__) is loop_for(rule.__call__) is not loop_for(Sga().__call__)
  loops = [loop_for(lambda values, temperature, noise: values) for _ in range(20)]
  assert len(set(loops)) == 20
  assert list(tiny.loops.values()) == [built_in, *loops[-4:]]


def test_no_graph_outlives_its_loop(tiny, monkeypatch):
  """TensorFlow would keep any that has a custom gradient, and TFP any that has SGA's sample."""
  monkeypatch.setattr(tiny, "loops", {})
  graphs = weakref.WeakSet()

  def rule(values, temperature, noise):
    if tf.inside_function():
      graphs.add(tf.compat.v1.get_default_graph())
    return rounding.straight_through(sga.sample(values, temperature, noise), temperature, noise)

  tfc_inference.refine(cost, [TARGET], method=rule, steps=1)
  tfc_inference.refine(lambda latents, quantize: cost(
      latents, lambda x: rule(x, .5, rounding.Noise(0))), [TARGET], steps=1)
  tfc_inference.compress(tiny, helpers.photo(16, 16), method=rule, steps=1)
  assert len(graphs) >= 1
  tiny.loops.clear()
  gc.collect()
  assert len(graphs) == 0


@pytest.mark.parametrize("rule, text", [
    (lambda values: values, "must take .values, temperature, noise"),
    (lambda values, *_: None, "not NoneType"),
    (lambda values, *_: tf.reduce_sum(values), r"not float32 \(\)"),
    (lambda values, *_: tf.cast(values, tf.float64), "not float64"),
    (lambda values, *_: tf.round(values), "no gradient")])
def test_a_wrong_rule_gets_one_line(tiny, rule, text):
  for call in (lambda: tfc_inference.refine(cost, [TARGET], method=rule),
               lambda: tfc_inference.compress(tiny, helpers.photo(16, 16), method=rule)):
    with pytest.raises(tfc_inference.Error, match=text) as caught:
      call()
    assert "\n" not in str(caught.value)


def test_the_example_gains_with_its_rule(tmp_path, monkeypatch, capsys):
  Image.fromarray(helpers.photo()).save(tmp_path / "in.png")
  monkeypatch.setattr(sys, "path", sys.path.copy())
  monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "in.png"), "--steps=60", "--side=48"])
  runpy.run_path(str(helpers.ROOT / "examples/rounding_rule.py"), run_name="__main__")
  costs = {line.split()[0]: float(line.split()[-1])
           for line in capsys.readouterr().out.splitlines()[1:]}
  assert costs["sga"] != costs["ramp"] < costs["none"]
