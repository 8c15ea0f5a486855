"""Files and weights that users have. If one of these fails, fix the code."""

import helpers
import numpy as np
import pytest

import tfc_inference
from tfc_inference.encoder import albums
from tfc_inference.models import folders, loading

pytestmark = pytest.mark.both_stacks


def check(name, pixels):
  assert helpers.distance(pixels, helpers.pixels_of(helpers.GOLDEN / f"{name}.png")) <= 1


def golden(name):
  return (helpers.GOLDEN / f"{name}.tfci").read_bytes()


@pytest.mark.parametrize("name", ["plain", "alpha"])
def test_plain_files(tiny, name):
  check(name, tfc_inference.decompress(tiny, golden(name)))


@pytest.mark.parametrize("name", [
    "pyramid", "pyramid-details", "lossless", "exact", "screen", "mixed", "lossy-alpha",
    "grain", "grain-mixed"])
def test_files_of_a_pyramid(tiny_pyramid, name):
  check(name, tfc_inference.decompress(tiny_pyramid, golden(name)))


def test_a_16_bit_file(tiny_pyramid):
  decoded = tfc_inference.decompress(tiny_pyramid, golden("lossless-16"))
  assert decoded.dtype == np.uint16
  np.testing.assert_array_equal(decoded, helpers.pixels_of(helpers.GOLDEN / "lossless-16.png"))


def test_a_file_that_adapts_its_decoder(tiny_grown):
  check("adapted", tfc_inference.decompress(tiny_grown, golden("adapted")))


def test_a_bits_back_file(tiny_bits_back):
  check("bits-back", tfc_inference.decompress(tiny_bits_back, golden("bits-back")))
  assert tfc_inference.read_side_info(tiny_bits_back, golden("bits-back")) == b"A caption."


def test_an_album(tiny_bits_back):
  pictures = dict(albums.unpack(tiny_bits_back, golden("album")))
  assert list(pictures) == ["album-0", "album-1"]
  for name, picture in pictures.items():
    check(name, picture.pixels)


@pytest.mark.parametrize("name", ["photo-1", "pyramid-1", "pyramid-2"])
def test_a_file_of_a_bundled_model(bundled, name):
  check(name, tfc_inference.decompress(bundled, golden(name)))


def test_a_file_of_the_bundled_bits_back_model(bundled):
  check("photo-bits-back-1", tfc_inference.decompress(bundled, golden("photo-bits-back-1")))
  assert tfc_inference.read_side_info(bundled, golden("photo-bits-back-1")) == b"A caption."


def test_an_album_of_both_bundled_models(bundled):
  pictures = dict(albums.unpack(loading.for_bits_back(bundled), golden("photo-album")))
  assert list(pictures) == ["photo-album-0", "photo-album-1"]
  for name, picture in pictures.items():
    check(name, picture.pixels)


def test_bundled_weights_fit_their_budget():
  assert 0 < sum(path.stat().st_size for path in folders.BUNDLED.iterdir()) <= 30e6
