"""SGA's and BBVI's settings, the callback, and short runs."""

import csv
import gc
import pathlib
import runpy
import sys
import weakref

import helpers
import numpy as np
import pytest
import tensorflow as tf
from matplotlib import pyplot
from PIL import Image

import tfc_inference
from tfc_inference import Error
from tfc_inference.options import Options
from tfc_inference.search import ablations, methods, rounding, sga, tiled

TARGET = tf.random.stateless_normal([50], [0, 0])
FIVE = ("sga", *ablations.NAMES)


def cost(latents, quantize):
  return tf.reduce_sum(tf.square(quantize(latents[0]) - TARGET))


def update(**chosen):
  return methods.search_config(Options(**chosen)).method.update


def watched(search, *arguments, **chosen):
  rows = []
  return search(*arguments, callback=lambda *row: rows.append(row), **chosen), np.array(rows)


def test_refine_reports_the_temperatures_that_were_asked_for_and_both_costs():
  refined, rows = watched(tfc_inference.refine, cost, [TARGET + 2], steps=45, learning_rate=.1,
                          start_temperature=.8, annealing_rate=.2, annealing_delay=15)
  steps, temperatures, relaxed, true = rows.T
  assert list(steps) == [10, 20, 30, 40, 45]
  np.testing.assert_allclose(temperatures, .8 * np.minimum(np.exp(-.2 * (steps - 1 - 15)), 1), 1e-4)
  assert true[-1] == pytest.approx(float(cost(refined, tf.round)))
  assert true[-1] < true[0] != relaxed[0]


def test_a_learning_rate_is_used_as_it_is_given():
  """Under a constant gradient, each of Adam's steps is as long as its rate."""
  moved, = tfc_inference.refine(lambda z, quantize: quantize(z[0]), [0.], method="map", steps=20,
                                learning_rate=.3)
  assert float(moved) == pytest.approx(-6, rel=1e-3)


def test_watching_compress_changes_no_byte_and_ends_at_the_files_cost(tiny):
  image, chosen = helpers.photo(128, 128), {"method": "sga", "steps": 25, "lmbda": .01}
  data, rows = watched(tfc_inference.compress, tiny, image, **chosen)
  assert data == tfc_inference.compress(tiny, image, **chosen)
  assert list(rows[:, 0]) == [10, 20, 25]
  assert rows[-1, 3] == pytest.approx(
      helpers.cost(image, data, tfc_inference.decompress(tiny, data), .01), rel=.06)


def test_a_setting_chooses_the_method_that_has_it():
  assert update(annealing_rate=.002) == update(method="sga", annealing_rate=.002)
  assert Options(learning_rate=.01).for_default_model().metric is None
  assert update(method="bb_sga", start_temperature=1).rule is sga.sample
  assert Options(bbvi_steps=5).method == Options(bbvi_steps=5, annealing_delay=0).method == "bb_sga"
  assert update(bbvi_steps=5).rule is rounding.soft
  own = update(method=rounding.uniform_noise, learning_rate=.2, start_temperature=.3)
  assert (own.learning_rate(0, 1), float(own.temperature(0.))) == pytest.approx((.2, .3))


@pytest.mark.parametrize("name", FIVE)
def test_a_short_run_has_the_same_temperatures_and_longer_steps(name):
  short, published, long = (update(method=name, steps=steps) for steps in (200, 2000, 8000))
  progress = tf.linspace(0., 1., 9)
  for other in (short, long):
    np.testing.assert_allclose(other.temperature(progress), published.temperature(progress), 1e-5)
  assert short.learning_rate(0, 0) > published.learning_rate(0, 0) == long.learning_rate(0, 0)
  assert published == update(method=name) == update(method=name, preset="paper")


def test_longer_steps_help_a_short_run_of_sga(tiny):
  image = helpers.photo(96, 96)
  scaled, unscaled = (helpers.costs_before_and_after(tiny, image, "sga", 25, **chosen)[1]
                      for chosen in ({}, {"learning_rate": .005}))
  assert scaled < unscaled


@pytest.mark.parametrize("preset", sga.PRESET_STEPS)
def test_a_presets_schedules_are_those_of_its_steps(preset):
  config = methods.search_config(Options(preset=preset, annealing_rate=.01))
  assert config.method.update == update(steps=config.steps, annealing_rate=.01)


def test_equal_settings_give_one_update_and_others_another():
  settings = [{}, {"learning_rate": 1}, {"start_temperature": 1}, {"annealing_rate": 1},
              {"annealing_delay": 1}]
  for name in ("sga", "anneal"):
    assert len({update(method=name, seed=seed, **{key: kind(1) for key in own})
                for own in settings for seed, kind in enumerate([int, np.float32])}) == 5
  assert len({Options(method="bb_sga", **own).identity()
              for own in [*settings, {"bbvi_steps": 1}, {"bbvi_learning_rate": 1}]}) == 7


def test_a_sweep_keeps_only_the_last_loops_and_their_graphs(tiny, monkeypatch):
  monkeypatch.setattr(tiny, "loops", {})
  monkeypatch.setattr(tiled, "_KEPT_LOOPS", 1)
  graphs, bottleneck = weakref.WeakSet(), tiny.bottleneck

  def spy(*arguments):
    if tf.inside_function():
      graphs.add(tf.compat.v1.get_default_graph())
    return bottleneck(*arguments)

  monkeypatch.setattr(tiny, "bottleneck", spy)
  counts = []
  for rate in (.1, .2):
    watched(tfc_inference.compress, tiny, helpers.photo(16, 16), steps=1, annealing_rate=rate)
    gc.collect()
    counts.append(len(graphs))
  assert len(tiny.loops) == 1 and counts[0] == counts[1] > 0


def test_the_fastest_annealing_stays_finite():
  _, rows = watched(tfc_inference.refine, cost, [TARGET], steps=10, annealing_rate=1000)
  assert np.isfinite(rows).all() and rows[0, 1] > 0


@pytest.mark.parametrize("chosen, text", [
    ({"method": "map", "annealing_rate": .1}, "annealing_rate has no effect on the method map"),
    ({"method": "mean_field", "learning_rate": .1}, "no effect on the method mean_field"),
    ({"method": "bb_no_sga", "learning_rate": .1}, "no effect"),
    ({"method": "bb_plain", "bbvi_steps": 1}, "choose from bb_sga, bb_no_sga"),
    ({"method": rounding.identity, "bbvi_steps": 1}, "no effect on a rounding rule"),
    ({"lossless": True, "annealing_delay": 0}, "no effect with lossless"),
    ({"bbvi_steps": 1}, "need a bits-back model"), ({"bbvi_steps": 2001}, "from 0 to 2000"),
    ({"bbvi_learning_rate": .003}, "from 0.0039"), ({"learning_rate": 0}, "above 0"),
    ({"start_temperature": "hot"}, "above 0"), ({"annealing_rate": -1}, "from 0 to"),
    ({"annealing_delay": float("nan")}, "from 0 to"), ({"callback": 3}, "must be a function"),
    ({"callback": lambda step: None}, "step, temperature, relaxed_cost, true_cost")])
def test_a_wrong_setting_gets_one_line(tiny, chosen, text):
  with pytest.raises(Error, match=text) as caught:
    tfc_inference.compress(tiny, helpers.photo(), **chosen)
  assert "\n" not in str(caught.value)


def test_the_flags_reach_the_search_and_the_record_of_a_job(cli, tiny):
  chosen = {"steps": 10, "learning_rate": .03, "start_temperature": .4, "annealing_rate": .1,
            "annealing_delay": 2}
  job = ("compress", "--input_glob=in.png", "--output_dir=out",
         *(f"--{name}={value}" for name, value in chosen.items()))
  cli(*job).succeeded()
  assert pathlib.Path("out/in.png.tfci").read_bytes() == tfc_inference.compress(
      tiny, helpers.photo(), **chosen)
  cli(*job).succeeded()
  assert "other settings" in "".join(cli(*job, "--annealing_delay=3").err)
  cli(*job, "--method=soft").failed_with("learning_rate has no effect")


def test_evaluate_gives_each_method_its_settings_and_writes_the_curves(cli):
  job = ("evaluate", "--input_glob=in.png", "--output_dir=out", "--qualities=4", "--steps=20",
         "--start_temperature=0.3", "--annealing_rate=0")
  cli(*job, "--methods=none,map,jpeg").failed_with("no effect on any of --methods")
  cli(*job, "--methods=none,refined,noise").succeeded()
  rows = list(csv.DictReader(pathlib.Path("out/objective.csv").read_text().splitlines()))
  assert [(row["method"], row["step"]) for row in rows] == [
      (method, step) for method in ("refined", "noise") for step in ("10", "20")]
  assert [row["temperature"] for row in rows[:2]] == ["0.3", "0.3"]
  # The paper's finding: noise overestimates the cost.
  assert float(rows[-1]["relaxed_cost"]) > float(rows[-1]["true_cost"]) > 0


def test_the_sweep_of_under_20_lines_plots_a_falling_cost_for_each_rate(tmp_path, monkeypatch):
  script = helpers.ROOT / "examples/annealing_sweep.py"
  assert len(script.read_text().splitlines()) < 20
  monkeypatch.chdir(tmp_path)
  Image.fromarray(helpers.photo(48, 48)).save("in.png")
  monkeypatch.setattr(sys, "argv", ["", "in.png", "40"])
  runpy.run_path(str(script))
  costs = np.array([line.get_ydata() for line in pyplot.gca().lines])
  pyplot.close()
  assert costs.shape == (3, 4) and len(set(costs[:, -1])) == 3
  assert np.all(costs[:, -1] < costs[:, 0])
  assert Image.open("annealing.png").width > 500
