"""The encoder does no work on a whole image that it then throws away."""

import collections
import types

import helpers
import numpy as np
import pytest

from tfc_inference import compress, decompress, options
from tfc_inference.encoder import candidates, encode, modes, samples, screen
from tfc_inference.format import container
from tfc_inference.images import pictures
from tfc_inference.search import tiled


@pytest.fixture
def small_samples(monkeypatch):
  """An image of 256x256 pixels then counts as large."""
  monkeypatch.setattr(candidates, "_SAMPLE_SIDE", 64)
  monkeypatch.setattr(modes, "_TRIAL_SIDE", 64)


@pytest.mark.parametrize("metric", ["mse", "perceptual"])
def test_a_large_photo_is_analysed_once_and_coded_twice(default, small_samples, monkeypatch,
                                                        metric):
  image, calls = helpers.tinted(256, 320), collections.Counter()
  image += np.random.default_rng(0).integers(0, 3, image.shape, np.uint8)

  def count(name, is_whole):
    function = getattr(default, name)
    monkeypatch.setattr(default, name, lambda *given: calls.update([name] * is_whole(*given))
                        or function(*given))

  count("analyze", lambda images, _: images.shape[1] == len(image))
  count("bitstream", lambda latents, size, *_: size == image.shape[:2])
  data = compress(default, image, steps=2, metric=metric)
  assert calls == {"analyze": 1, "bitstream": 2}
  assert len(container.unseal(data)[1][0]) > 1, "its colours are rotated"
  assert helpers.psnr(image, decompress(default, data)) > 32


def test_a_sample_spans_the_calm_and_the_busy_parts():
  image = np.zeros([256, 512, 3], np.uint8)
  image[:, 384:] = np.random.default_rng(0).integers(0, 256, (256, 128, 3))
  by_area, by_cost = (samples.Sample.of(image, None, 64, each).cut(image) for each in (False, True))
  assert by_area.shape == by_cost.shape == (128, 256, 3)
  assert [by_area.mean(), by_cost.mean()] == pytest.approx([image.mean(), 127.5], rel=.02)
  assert samples.Sample.of(image[:100], None, 64) is None


def test_a_large_transparent_image_and_its_mask_are_sampled_together(default, small_samples):
  image = np.dstack([helpers.photo(256, 320), np.full([256, 320], 255, np.uint8)])
  image[:, :100, 3] = 0
  decoded = decompress(default, compress(default, image, steps=2, importance=image[..., 0] + 1.))
  assert (decoded[..., 3] == image[..., 3]).all()
  assert helpers.psnr(image[:, 100:], decoded[:, 100:]) > 32


def test_a_trial_spares_the_search_that_would_lose_to_a_screen_file(default, small_samples,
                                                                    monkeypatch):
  monkeypatch.setattr(modes, "_BEST_ON_SCREENS", 0)
  searched, refine = [], tiled.refine
  monkeypatch.setattr(tiled, "refine", lambda *given: searched.append(given[3].images.shape[1:3])
                      or refine(*given))
  page = helpers.page(256, 320)
  data = compress(default, page, steps=4, metric="mse")
  assert container.peek(data).kind == container.Kind.SCREEN and searched == [(128, 256)]
  monkeypatch.setattr(modes, "_TRIAL_MARGIN", 0)
  assert compress(default, page, steps=4, metric="mse") == data and searched[-1] == (256, 320)


@pytest.mark.parametrize("seconds, tries", [(None, range(7, 20)), (5, range(2, 4)), (.1, [1])])
def test_max_seconds_covers_the_search_for_a_palette(default, monkeypatch, seconds, tries):
  clock, layer = types.SimpleNamespace(now=0, monotonic=lambda: clock.now), screen.Painter.layer

  def a_second_each(*given, **named):
    clock.now += 1
    return layer(*given, **named)

  monkeypatch.setattr(screen, "time", clock)
  monkeypatch.setattr(tiled, "time", clock)
  monkeypatch.setattr(screen, "overlays", lambda encoder: ())
  monkeypatch.setattr(screen.Painter, "layer", a_second_each)
  encode.Encoder(default, options.Options(metric="mse", steps=1, max_seconds=seconds),
                 encode.devices.DeviceConfig()).encode([pictures.Picture(helpers.page())])
  assert clock.now in tries
