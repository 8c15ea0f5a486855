"""MS-SSIM, importance masks and hidden colour."""

import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from tfc_inference import Error, compress, decompress
from tfc_inference.images import metrics
from tfc_inference.search import distortion

LEFT = np.where(np.arange(96) < 32, 240, 20).astype(np.uint8)[None].repeat(64, 0)


def grainy(height, width):
  grain = np.random.default_rng(0).normal(0, 1, (height, width, 1)) * np.linspace(0, 25, width)[
      :, None]
  return np.uint8(np.clip(helpers.photo(height, width) + grain, 0, 255))


def first_term(measure, pixels, originals, weights):
  reference = measure.reference(np.float32(originals), weights)
  return float(measure.terms(np.float32(pixels), reference)[0, 0])


def test_the_dissimilarity_is_one_minus_msssim():
  image = helpers.photo(256, 320)
  blurred = np.asarray(Image.fromarray(image).reduce(3).resize((320, 256)))
  total = first_term(distortion.dissimilarity, blurred[None], image[None], tf.ones([1]))
  assert total / 256 / 320 == pytest.approx(1 - distortion.msssim(image, blurred), rel=.1)


@pytest.mark.parametrize("measure", [distortion.squared_error, distortion.dissimilarity])
def test_a_measure_knows_what_a_small_change_costs(bundled, measure):
  image, weights = np.float32(grainy(128, 144)[None]), tf.constant([2.])
  bands = measure.sensitivities(measure.reference(image, weights), ())
  costs = np.squeeze(bands)[4, 4, ...].reshape(1, -1) @ np.array(
      measure.energies(bundled, bundled.all_channels))
  footprints = bundled.footprints(bundled.all_channels)
  for channel in (0, 9, 100, 319):
    changed = image.copy()
    changed[0, 64:80, 64:80] += 20 * footprints[channel]
    assert .5 < first_term(measure, changed, image, weights) / 20 ** 2 / costs[0, channel] < 2


def test_msssim_gains_at_about_the_same_size(bundled):
  image = grainy(176, 176)
  aimed = compress(bundled, image, metric="ms-ssim", preset="fast")
  assert .7 < len(aimed) / len(compress(bundled, image)) < 1.4
  plain = compress(bundled, image, target_bpp=8 * len(aimed) / 176 ** 2 / .97, preset="fast")
  ours, theirs = (metrics.decibels(1 - distortion.msssim(image, decompress(bundled, data)))
                  for data in (aimed, plain))
  assert ours > theirs + .3


@pytest.mark.parametrize("size", [(1, 1), (9, 70)])
def test_msssim_works_on_small_images(tiny, tiny_pyramid, size):
  image = helpers.photo(*size)
  for model in (tiny, tiny_pyramid):
    data = compress(model, image, metric="ms-ssim", steps=3)
    assert decompress(model, data).shape == image.shape


@pytest.mark.parametrize("name, chosen, share", [
    ("bundled", {}, .95), ("bundled", {"target_bpp": .5}, .95),
    ("bundled", {"target_bpp": 1.}, .95),
    # Most of this model's error comes of its few channels, and no bits take that away.
    ("tiny_bits_back", {"method": "soft", "steps": 40}, .98)])
def test_a_mask_moves_the_error_away(request, name, chosen, share):
  model, image = request.getfixturevalue(name), helpers.photo(64, 96)
  errors = [[helpers.mse(image[part], decoded[part]) for part in (
      np.s_[:, :32], np.s_[:, 32:])] for decoded in (
          decompress(model, compress(model, image, importance=mask, **chosen))
          for mask in (None, LEFT))]
  assert errors[1][0] < share * errors[0][0]
  assert errors[1][1] > errors[0][1]


def test_a_mask_follows_the_images_orientation(cli, tiny):
  image, exif = helpers.photo(64, 96), Image.Exif()
  exif[0x0112] = 6
  Image.fromarray(np.rot90(image)).save("in.png", exif=exif)
  Image.fromarray(LEFT).save("upright.png")
  Image.fromarray(np.rot90(LEFT)).save("stored.png")
  Image.fromarray(np.rot90(LEFT)).save("tagged.png", exif=exif)
  expected = compress(tiny, image, importance=LEFT, steps=5)
  assert expected != compress(tiny, image, steps=5)
  for mask in ("upright.png", "stored.png", "tagged.png"):
    cli("compress", "in.png", "--importance", mask, "--steps", 5, "--nokeep_metadata").succeeded()
    with open("in.png.tfci", "rb") as file:
      assert file.read() == expected, mask


@pytest.mark.parametrize("mask, cause", [
    (np.ones((64, 81), np.uint8), "is 81x64 and the image 80x64"),
    (np.zeros((64, 80), np.uint8), "all black"), (helpers.photo(), "gray image")])
def test_a_bad_mask_gets_one_line(cli, tiny, mask, cause):
  Image.fromarray(mask).save("mask.png")
  cli("compress", "in.png", "--importance", "mask.png").failed_with(cause)
  with pytest.raises(Error, match=cause):
    compress(tiny, helpers.photo(), importance=mask)


def test_a_batch_with_another_mask_is_not_taken_for_finished(cli):
  job = "compress", "--input_glob", "in.png", "--output_dir", "out", "--steps", 0
  for name, mask in (("a.png", LEFT[:, :80]), ("b.png", LEFT[:, 16:])):
    Image.fromarray(mask).save(name)
  cli(*job, "--importance", "a.png").succeeded()
  cli(*job, "--importance", "a.png").succeeded()
  assert "other settings" in cli(*job, "--importance", "b.png").err[0]


def with_hidden(colours):
  alpha = np.uint8(255 * (np.hypot(*np.indices((64, 80)) - 32) < 24))
  return np.dstack([np.where(alpha[..., None] > 0, helpers.photo(), colours), alpha])


@pytest.mark.parametrize("name", ["tiny", "bundled"])
def test_hidden_colour_is_free(request, name):
  model = request.getfixturevalue(name)
  noise, black = (with_hidden(np.random.default_rng(0).integers(0, top, (64, 80, 3), np.uint8))
                  for top in (256, 1))
  free = compress(model, noise, steps=10)
  assert free == compress(model, black, steps=10)
  exact = decompress(model, compress(model, black, steps=10, exact_hidden=True))
  assert helpers.mse(black, exact) < .1 * helpers.mse(black, decompress(model, free))
  np.testing.assert_array_equal(decompress(model, free)[..., 3], noise[..., 3])


def test_the_reported_psnr_is_that_of_what_is_seen(cli):
  image = with_hidden(np.random.default_rng(0).integers(0, 256, (64, 80, 3), np.uint8))
  Image.fromarray(image).save("in.png")
  lines = cli("-V", "compress", "in.png", "--target_psnr", 35, "--steps", 0,
              model=None).succeeded().out
  cli("decompress", "in.png.tfci", model=None).succeeded()
  seen = image[..., 3] > 0
  psnr = helpers.psnr(image[seen, :3], helpers.pixels_of("in.png.tfci.png")[seen, :3])
  assert lines[1] == f"PSNR (dB): {psnr:.2f}"
  assert 35 <= psnr < 35.5
