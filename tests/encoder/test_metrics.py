"""SSIMULACRA2, the perceptual metric, and a caller's own."""

import math

import helpers
import numpy as np
import pytest
import tensorflow as tf

from tfc_inference import Error, compress, decompress, options
from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.networks import tiles
from tfc_inference.search import methods, perceptual, ssimulacra2
from tfc_inference.tf_runtime import devices


def score(model, image, data):
  return ssimulacra2.score(image, decompress(model, data))


# From Cloudinary's own program. 112 and 113 pixels lie on both sides of having all six scales.
@pytest.mark.parametrize("size, banded, shifted", [
    ((8, 9), 96.34, 96.17), ((15, 40), 91.91, 71.52), ((112, 70), 82.75, 49.94),
    ((113, 131), 88.49, 45.47), ((200, 300), 87.90, 39.30)])
def test_the_score_is_that_of_the_reference(monkeypatch, size, banded, shifted):
  monkeypatch.setattr(tiles, "SIDE", 128)
  image = helpers.photo(*size)
  # The reference's recursive filter adds noise of its own, which lowers a high score most.
  assert ssimulacra2.score(image, image // 8 * 8 + 4) == pytest.approx(banded, abs=.3)
  assert ssimulacra2.score(image, np.roll(image, 1, 1)) == pytest.approx(shifted, abs=.1)


def test_an_exact_picture_scores_100_and_a_tiny_one_nothing():
  assert ssimulacra2.score(helpers.photo(), helpers.photo()) == 100
  assert math.isnan(ssimulacra2.score(*[helpers.photo(7, 80)] * 2))


def test_perceptual_scores_higher_at_about_the_same_size(bundled):
  image = helpers.photo(128, 128)
  aimed = compress(bundled, image, metric="perceptual", lmbda=.01)  # A quality would be evened.
  assert .8 < len(aimed) / len(compress(bundled, image)) < 1.25
  plain = compress(bundled, image, target_bpp=8 * len(aimed) / 128 ** 2 / .97)
  assert score(bundled, image, aimed) > score(bundled, image, plain) + 2


def test_perceptual_tiles_meet_without_a_seam(bundled):
  image, chosen = helpers.photo(64, 256), options.Options(metric="perceptual")
  files = [encode.Encoder(bundled, chosen, how).encode([pictures.Picture(image)])[0].data
           for how in (devices.DeviceConfig(), devices.DeviceConfig(tile_side=128))]
  assert files[0] != files[1]
  whole, tiled = (helpers.mse(image[:, 120:136], decompress(bundled, data)[:, 120:136])
                  for data in files)
  assert tiled < 1.15 * whole
  assert score(bundled, image, files[1]) > score(bundled, image, files[0]) - 1.5


def test_perceptual_holds_where_flat_black_meets_grain(bundled):
  """A few pixels count far more than the rest there, and long strides would swing."""
  stripes = np.sin(np.add.outer(np.arange(96) / 3, np.arange(96) / 7)) > 0
  gray = np.where(stripes, np.random.default_rng(0).normal(200, 8, stripes.shape), 8)
  before, after = helpers.costs_before_and_after(bundled, np.uint8(gray)[..., None], None, 30, .04,
                                                 metric="perceptual")
  assert after < .95 * before


@pytest.mark.parametrize("size", [(1, 1), (9, 70)])
def test_perceptual_works_on_small_images(bundled, size):
  image = helpers.photo(*size)
  assert helpers.psnr(image, decompress(
      bundled, compress(bundled, image, metric="perceptual", steps=3))) > 25


def test_perceptual_ignores_pixels_of_no_weight():
  image, weights = np.float32(helpers.photo()[None]), np.ones([1, 64, 80, 1], np.float32)
  weights[:, :, 45:] = 0
  reference = perceptual.measure.reference(tf.constant(image), tf.constant(weights))
  assert not np.any(perceptual.measure.terms(image * weights, reference))
  assert np.all(perceptual.measure.terms(np.roll(image, 3, 1), reference)[0, :2] > 0)


def test_a_target_score_is_hit_and_reported(cli, bundled):
  lines = cli("-V", "compress", "in.png", "--target_ssimulacra2", 72, model=None).succeeded().out
  with open("in.png.tfci", "rb") as file:
    reached = score(bundled, helpers.photo(), file.read())
  assert 72 <= reached < 73
  assert lines[-1] == f"SSIMULACRA2: {reached:.2f}"
  cli("compress", "in.png", "--target_ssimulacra2", 101).failed_with("at most 100")


@pytest.mark.parametrize("size, target", [((5, 5), 50), ((20, 20), 100)])
def test_a_score_that_no_lossy_file_has_gets_an_exact_one(tiny_pyramid, size, target):
  image = helpers.photo(*size)
  np.testing.assert_array_equal(image, decompress(
      tiny_pyramid, compress(tiny_pyramid, image, target_ssimulacra2=target, steps=0)))


def test_a_callers_metric_steers_the_search_and_sees_the_whole_picture(bundled):
  image, left = helpers.photo(48, 160), np.float32(np.arange(160) < 48)[:, None]

  def metric(decoded, original):  # Neither its unit nor its value at the original matters.
    return 1e-3 * tf.square(decoded - original) * left + 1

  coding = encode.Encoder(bundled, options.Options(metric=metric, steps=40),
                          devices.DeviceConfig(tile_side=128, xla=True))
  ours, plain = (decompress(bundled, data) for data in (
      coding.encode([pictures.Picture(image)])[0].data, compress(bundled, image, steps=0)))
  assert helpers.mse(image[:, :48], ours[:, :48]) < .8 * helpers.mse(image[:, :48], plain[:, :48])
  assert helpers.mse(image[:, 96:], ours[:, 96:]) > 1.2 * helpers.mse(image[:, 96:], plain[:, 96:])


@pytest.mark.parametrize("metric, chosen, cause", [
    (lambda a, b: 1., {}, "returned a float"), (lambda a, b: b, {}, "no gradient"),
    (lambda a, b: -tf.image.psnr(a, b, 255), {}, "not finite"),
    (lambda a, b: a, {"method": "mean_field"}, "use soft")])
def test_a_metric_that_cannot_work_gets_one_line(tiny_pyramid, metric, chosen, cause):
  with pytest.raises(Error, match=cause):
    compress(tiny_pyramid, helpers.photo(), metric=metric, **chosen)


def test_the_loops_of_old_metrics_are_dropped(tiny_pyramid, monkeypatch):
  monkeypatch.setattr(tiny_pyramid, "loops", {})
  for _ in range(9):
    search_config = methods.search_config(options.Options(metric=lambda a, b: a), tiny_pyramid)
    tiny_pyramid.loops[search_config.method, search_config.measure] = None
  assert len(tiny_pyramid.loops) == 4
