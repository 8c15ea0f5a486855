"""The search on images: windows, threads, time budgets, and a GPU's choices on the CPU."""

import dataclasses
import itertools
import logging
import multiprocessing
import os
import sys
import types
from concurrent import futures

import helpers
import numpy as np
import pytest
import tensorflow as tf

import tfc_inference
from tfc_inference import compress, decompress, options
from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.search import (
  loop,
  mean_field,
  methods,
  objectives,
  rounding,
  sga,
  tiled,
  tunings,
  windows,
)
from tfc_inference.tf_runtime import devices

GPU = devices.for_gpu("/CPU:0", has_bfloat16=False)


@pytest.fixture(params=["tiny", "tiny_pyramid"])
def model(request):
  return request.getfixturevalue(request.param)


@pytest.fixture
def warnings(caplog, monkeypatch):
  monkeypatch.setattr(logging.getLogger("tfc_inference"), "propagate", True)
  return caplog


def coded(model, image, how=None, **chosen):
  return encode.Encoder(model, options.Options(**chosen), how or devices.DeviceConfig()).encode(
      [pictures.Picture(image)])[0]


def gain(model, image, how=None, **chosen):
  plain = coded(model, image, method="none")
  return 1 - coded(model, image, how, **chosen).cost(.01) / plain.cost(.01)


def window_of(model, image, how, lmbda=.01):
  """The latents and the inputs that the loop gets."""
  rate_index = model.rate_index(lmbda)
  whole = [np.array(latent) for latent in model.analyze(tf.constant(image[None]), rate_index)]
  window, = windows.cover(model, *image.shape[:2], 512)
  run = tiled._Tile(model, windows.padded_shape([window], whole[0]) if how.xla else None, window,
                    tiled.Problem(image[None], rate_index, np.array([lmbda])),
                    loop.Loop(None, methods.METHODS["soft"]), whole, 0, 0).run
  return run.latents, run._inputs


@pytest.mark.parametrize("xla", [False, True])
def test_every_draw_of_noise_is_independent(xla):
  @tf.function(jit_compile=xla)
  def draws(seed, step):
    noise = rounding.Noise(seed, step)
    return tf.stack([noise.uniform(tf.zeros([4000])) for _ in range(3)])

  samples = np.concatenate([draws(tf.constant(seed), tf.constant(step))
                            for seed in (0, 1, 2 ** 31 - 1) for step in (0, 5)])
  assert np.abs(np.corrcoef(samples) - np.eye(len(samples))).max() < .08


@pytest.mark.parametrize("height, width", [(700, 470), (513, 129), (1, 1)])
def test_tiles_cover_each_latent_once(model, height, width):
  for stride in model.strides:
    counts = np.zeros([1, -(-height // stride), -(-width // stride)], int)
    for window in windows.cover(model, height, width, 128):
      counts[windows.index(window.outer, stride)][window.index(window.tile, stride)] += 1
    assert np.all(counts == 1)


def test_every_window_has_the_rows_that_a_pyramid_needs(tiny_pyramid):
  for longest, height in itertools.product((128, 384), range(48, 5000)):
    last = windows.cover(tiny_pyramid, height, 48, longest)[-1]
    assert height - last.outer[0].start > 32 and last.outer[0].start % 64 == 0
  small = devices.DeviceConfig(tile_side=128)
  assert gain(tiny_pyramid, helpers.photo(273, 48), small, steps=4) > 0


def test_windows_gain_as_much_as_the_whole_and_threads_change_nothing(model):
  image, small = helpers.photo(250, 380), devices.DeviceConfig(tile_side=128)
  whole, plain = coded(model, image, steps=30), coded(model, image, method="none")
  one, three = (coded(model, image, dataclasses.replace(small, threads=n), steps=30)
                for n in (1, 3))
  assert one.data == three.data != whole.data
  assert plain.cost(.01) - one.cost(.01) > .9 * (plain.cost(.01) - whole.cost(.01)) > 0


def test_a_tile_that_has_settled_stops(tiny_pyramid, monkeypatch):
  monkeypatch.setattr(tiled, "_SETTLED", 9.)
  calls, advance = [], loop.Run.advance
  monkeypatch.setattr(loop.Run, "advance", lambda *given: calls.append(advance(*given)))
  coded(tiny_pyramid, helpers.photo(), steps=50)
  assert len(calls) == 1
  coded(tiny_pyramid, helpers.photo(), steps=50, method="soft")
  assert len(calls) == 6


def test_sizes_seeds_and_step_counts_share_one_trace(tiny, monkeypatch):
  traces = []

  def rule(*arguments):
    traces.append(1)
    return rounding.soft(*arguments)

  soft = methods.METHODS["soft"]
  monkeypatch.setitem(methods.METHODS, "soft", dataclasses.replace(
      soft, update=dataclasses.replace(soft.update, rule=rule)))
  counts = []
  for seed, size in enumerate([(32, 32), (48, 80), (17, 5)]):
    coded(tiny, helpers.photo(*size), method="soft", steps=3 + 10 * seed, seed=seed)
    counts.append(len(traces))
  assert counts[0] == counts[-1] > 0


def test_masks_and_white_backgrounds_need_no_trace_of_their_own(tiny):
  image, how = helpers.photo(), devices.DeviceConfig()
  coding = encode.Encoder(tiny, options.Options(steps=2), how)
  encoder, rate_index = coding.for_image(pictures.Picture(image)), tiny.rate_index(.01)
  traces, counts = tiled.loop_for(tiny, coding.search_config, how)._compiled, []
  plain, plane = encoder.problem(rate_index, np.array([.01])), np.float32(image[None, ..., :1] > 99)
  for changes in ({}, {"weights": plane}, {"clip_margin": plane}):
    coding.new_search().refine(dataclasses.replace(plain, **changes), encoder.analyze(rate_index))
    counts.append(len(traces))
  assert counts[0] == counts[-1] > 0


def test_padding_changes_neither_the_cost_nor_the_gradient(tiny):
  smooth = rounding.Quantizer(sga.mean, tf.constant(.5), None)
  (cost, gradients), (padded_cost, padded) = (
      objectives.ImageCost(tiny).gradient(latents, smooth, inputs) for latents, inputs in (
          window_of(tiny, helpers.photo(70, 41), how) for how in (devices.DeviceConfig(), GPU)))
  np.testing.assert_allclose(padded_cost, cost, 1e-4)
  for ours, expected in zip(padded, gradients, strict=True):
    assert ours.shape != expected.shape
    np.testing.assert_allclose(ours[:, :expected.shape[1], :expected.shape[2]], expected,
                               atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("dtype", [tf.bfloat16, tf.float16])
@pytest.mark.parametrize("lmbda", [.01, 1e-9])
def test_half_precision_gives_the_same_gradient(tiny, dtype, lmbda):
  latents, inputs = window_of(tiny, helpers.photo(), devices.DeviceConfig())
  inputs, gradients = inputs._replace(weights=tf.constant([lmbda])), []
  without_rate = types.SimpleNamespace(
      synthesis=tiny.synthesis,
      bottleneck=lambda *given: (tiny.bottleneck(*given)[0], [tf.zeros([1] * 4)]))
  for one in (tf.float32, dtype):
    gradients.append(
        objectives.ImageCost(without_rate, one).gradient(latents, rounding.exact(), inputs)[1][0])
  assert tf.norm(gradients[1] - gradients[0]) < .2 * tf.norm(gradients[0])


@pytest.mark.parametrize("name, seeds", [("tiny", 6), ("tiny_bits_back", 2), ("tiny_pyramid", 1)])
def test_a_gpus_choices_gain_as_much_as_float32(request, name, seeds):
  """Under a hyperprior seeds alone differ by a twentieth of the gain, so there are several."""
  model, image = request.getfixturevalue(name), helpers.photo(120, 105)
  chosen = {"steps": 40, "method": "soft" if name == "tiny_bits_back" else None}
  ours, full = (np.mean([gain(model, image, how, seed=seed, **chosen) for seed in range(seeds)])
                for how in (GPU, None))
  assert ours > .95 * full > 0


def test_twenty_sizes_at_three_qualities_compile_twice(tmp_path):
  program = f"""
import itertools, numpy as np
from tfc_inference import options
from tfc_inference.models import loading
from tfc_inference.search import methods, tiled
from tfc_inference.tf_runtime import devices
for path in ({helpers.TINY!r}, {helpers.TINY_PYRAMID!r}):
  model = loading.load(path)
  config = methods.search_config(options.Options(steps=1), model)
  for index, quality in zip(range(20), itertools.cycle((1, 4, 7))):
    image = np.zeros([1, 17 + 11 * index, 200 - 9 * index, 3], np.uint8)
    lmbda = options.lambda_of(quality)
    rate_index = model.rate_index(lmbda)
    tiled.refine(model, config, devices.for_gpu("/CPU:0", False),
                 tiled.Problem(image, rate_index, np.array([lmbda])),
                 model.analyze(image, rate_index), index)"""
  # Optimizing the machine code would take half of the time, and changes no count.
  helpers.run([sys.executable, "-c", program], helpers.ROOT,
              XLA_FLAGS=f"--xla_dump_to={tmp_path} --xla_backend_optimization_level=0")
  assert len(list(tmp_path.glob("*steps*before_optimizations.txt"))) == 2 * 2


@pytest.mark.parametrize("width, height", [
    (640, 480), (768, 512), (800, 600), (1155, 866), (1280, 720), (1366, 768), (1440, 900),
    (1920, 1080), (1920, 1200), (2048, 1536), (2560, 1440), (2880, 1800), (3840, 2160),
    (4000, 3000), (4032, 3024), (6000, 4000), (1080, 2400), (1170, 2532), (8160, 6144)])
def test_margins_and_padding_for_xla_add_at_most_a_quarter(bundled, width, height):
  cover = windows.cover(bundled, height, width, GPU.tile_for(windows.context(bundled)))
  padded = windows.padded_shape(cover, np.empty([1, -(-height // 16), -(-width // 16), 0]))
  assert height * width <= len(cover) * padded[0] * padded[1] <= 1.25 * height * width


def test_one_window_stays_on_its_device_between_rounds(tiny_pyramid, monkeypatch):
  given, returned, advance = [], [], loop.Loop.advance

  def watched(self, latents, state, *others):
    given.append(tf.nest.flatten([latents, state]))
    result = advance(self, latents, state, *others)
    returned.append(tf.nest.flatten(result[:2]))
    return result

  monkeypatch.setattr(loop.Loop, "advance", watched)
  coded(tiny_pyramid, helpers.photo(), GPU, steps=12)
  assert len(given) == 2 and all(map(tf.is_tensor, given[1]))
  assert list(map(id, given[1])) == list(map(id, returned[0]))


def test_images_of_other_qualities_share_a_pyramids_search(bundled):
  encoder = encode.Encoder(bundled, options.Options(steps=4), devices.DeviceConfig())
  image, search = encoder.for_image(pictures.Picture(helpers.photo())), encoder.new_search()
  problems = [image.problem(image.rate_index(lmbda), np.array([lmbda])) for lmbda in (.002, .03)]
  starts = [image.analyze(problem.rate_index) for problem in problems]
  runs, refine = [], search.refine
  search.refine = lambda *given, **named: runs.append(1) or refine(*given, **named)
  for problem, start, together in zip(problems, starts, search.refine_batch(problems, starts),
                                      strict=True):
    ours, alone = (image.code(latents, problem.rate_index).cost(problem.lambdas[0])
                   for latents in (together, refine(problem, start)))
    assert ours == pytest.approx(alone, rel=.01)
  assert len(runs) == 1


@pytest.mark.parametrize("name, metric", [
    ("pyramid-2", "mse"), ("pyramid-2", "perceptual"), ("pyramid-1", "mse"), ("photo-1", "mse")])
def test_the_shortest_searches_gain_and_longer_ones_gain_more(name, metric):
  model, image = loading.load(name), helpers.photo(128, 128)
  (first, one), (_, three), (_, eight) = (
      helpers.costs_before_and_after(model, image, None, steps, metric=metric)
      for steps in (1, 3, 8))
  assert first > one > three > eight


def test_every_bundled_model_is_tuned_for_every_metric():
  assert set(tunings.read()) == {(name, metric) for name in ("pyramid-2", "pyramid-1", "photo-1")
                                 for metric in options.METRICS}
  tuned = tunings.of("pyramid-2", "mse")
  assert tuned.at(tuned.lengths[1]) == pytest.approx(tuned.rows[1])
  assert tuned.at(10 ** 6) == pytest.approx(tuned.rows[-1])


def test_a_search_that_overflows_tries_again_in_float32(tiny, monkeypatch, warnings):
  monkeypatch.setattr(objectives, "_FLOAT16_WEIGHT", 1e9)
  monkeypatch.setattr(tiny, "loops", {})
  monkeypatch.setattr(tiny, "digest", lambda: None)  # No saved graph has that weight.
  image = helpers.photo()
  assert coded(tiny, image, devices.DeviceConfig(dtype="float16"), steps=12).data == coded(
      tiny, image, steps=12).data
  assert "trying again in float32" in warnings.text


def test_a_search_that_runs_out_of_memory_takes_smaller_tiles(tiny, monkeypatch, warnings):
  advance = loop.Run.advance

  def short_of_memory(run, current):
    if run.latents[0].shape[2] > limit:
      raise tf.errors.ResourceExhaustedError(None, None, "OOM")
    advance(run, current)

  monkeypatch.setattr(loop.Run, "advance", short_of_memory)
  image, limit = helpers.photo(40, 500), 26
  assert gain(tiny, image, steps=20) > 0
  assert "smaller tiles" in warnings.text
  limit = 0
  with pytest.raises(tf.errors.ResourceExhaustedError):
    coded(tiny, image, steps=1)


@pytest.mark.parametrize("seconds, steps", [(None, 250), (1000, 250), (30, 29), (.1, 1)])
def test_a_time_budget_shortens_the_schedule(monkeypatch, seconds, steps):
  clock = types.SimpleNamespace(now=0., monotonic=lambda: clock.now)
  monkeypatch.setattr(loop, "time", clock)
  for current in loop.rounds(250, .2, seconds):
    clock.now += current.last - current.first + (current.first == 0)
  assert current.last == steps
  if steps > 1:
    assert current.progress + current.progress_per_step * (
        current.last - current.first) == pytest.approx(1)


@pytest.mark.parametrize("steps, start, ends", [
    (40, 0., [10, 20, 30, 40]), (30, 0., [10, 20, 23, 30]), (10, .74, [10]), (1, 0., [1])])
def test_a_round_starts_just_past_the_pause(steps, start, ends):
  assert [current.last for current in loop.rounds(steps, start, pause=.74)] == ends


def test_max_seconds_reaches_the_search(cli, monkeypatch):
  clock, advance = types.SimpleNamespace(now=0, monotonic=lambda: clock.now), loop.Run.advance

  def a_second_a_step(run, current):
    clock.now += current.last - current.first
    advance(run, current)

  monkeypatch.setattr(loop, "time", clock)
  monkeypatch.setattr(loop.Run, "advance", a_second_a_step)
  cli("compress", "in.png", "--steps", 50, "--max_seconds", 7).succeeded()
  assert clock.now == 7
  cli("decompress", "in.png.tfci").succeeded()


@pytest.mark.parametrize("name", ["bundled", "paper"])
@pytest.mark.both_stacks
def test_the_default_needs_far_fewer_steps_than_adam(request, name):
  model, image = request.getfixturevalue(name), helpers.photo(128, 128)
  assert isinstance(methods.search_config(options.Options(), model).method.update,
                    mean_field.MeanField)
  assert gain(model, image, steps=20) > gain(model, image, steps=60, method="soft") > 0


def test_the_probe_finds_how_far_a_latent_moves_the_pixels(tiny):
  (y, _), inputs = window_of(tiny, helpers.photo(256, 256), devices.DeviceConfig())
  objective = objectives.ImageCost(tiny)
  probed = tf.multiply(*mean_field.probed_squares(objective, y, inputs, rounding.Noise(0)))
  for channel in (0, y.shape[-1] - 1):
    # These latents are so far apart that they share no pixel.
    change = np.zeros(y.shape, np.float32)
    change[:, 2::4, 2::4, channel] = .1
    before, after = (objective.pixels(tiny.synthesis_input(each, inputs.rate_index), inputs)
                     for each in (y, y + change))
    assert np.mean(probed[..., channel]) == pytest.approx(
        np.sum((after - before) ** 2) / np.sum(change ** 2), rel=.3)


def test_threads_get_the_bytes_of_single_calls(unshared_models):
  """The models are new, so the threads also race to build and to trace them."""
  calls = [(helpers.photo(40 + 8 * seed, 64, seed), 1 + seed) for seed in range(4)]
  for path in (helpers.TINY, helpers.TINY_PYRAMID):
    model = tfc_inference.load_model(path)

    def call(arguments, model=model):
      data = compress(model, arguments[0], quality=arguments[1], steps=12)
      return data, decompress(model, data).tobytes()

    with futures.ThreadPoolExecutor(4) as pool:
      together = list(pool.map(call, calls))
    assert together == list(map(call, calls))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_that_needs_tensorflow_is_told_to_spawn(tiny):
  compress(tiny, helpers.photo(), steps=0)
  context = multiprocessing.get_context("fork")
  messages = context.SimpleQueue()

  def child():
    for call in (lambda: compress(tiny, helpers.photo()),
                 lambda: compress(tfc_inference.load_model(), helpers.photo()),
                 lambda: tfc_inference.read_side_info(
                     tiny, (helpers.GOLDEN / "photo-bits-back-1.tfci").read_bytes())):
      with pytest.raises(tfc_inference.Error) as caught:
        call()
      messages.put(str(caught.value))

  process = context.Process(target=child)
  process.start()
  process.join(60)
  process.kill()
  assert process.exitcode == 0
  assert all("'spawn'" in messages.get() for _ in range(3))
