"""`decompress --output_quality` and `--max_side`, for a picture of a size to send."""

import os
import shutil

import helpers
import numpy as np
import pytest
from PIL import ExifTags, Image

from tfc_inference.images import pictures, shrinking

FILE, PICTURE = helpers.GOLDEN / "grain.tfci", helpers.GOLDEN / "grain.png"


@pytest.fixture
def decompress(cli):
  return lambda *arguments: cli("decompress", *arguments, model=helpers.TINY_PYRAMID)


@pytest.mark.parametrize("suffix", ["jpg", "webp", "avif"])
def test_a_lower_quality_is_smaller_and_gets_no_warning(decompress, suffix):
  decompress(FILE, f"best.{suffix}").succeeded()
  for quality in (80, 30):
    assert not decompress(FILE, f"{quality}.{suffix}", "--output_quality", quality).succeeded().err
  best, good, poor = (os.path.getsize(f"{name}.{suffix}") for name in ("best", 80, 30))
  assert best > good > poor
  assert helpers.psnr(helpers.pixels_of(f"80.{suffix}"), helpers.pixels_of(PICTURE)) > 27


def test_max_side_keeps_the_proportions_and_never_enlarges(decompress):
  whole = Image.open(PICTURE)
  decompress(FILE, "half.png", "--max_side", max(whole.size) // 2).succeeded()
  assert helpers.psnr(helpers.pixels_of("half.png"), np.asarray(whole.reduce(2))) > 35
  decompress(FILE, "same.png", "--max_side", 9999).succeeded()
  assert Image.open("same.png").size == whole.size


def test_a_folder_takes_both_and_notices_when_they_change(decompress):
  os.mkdir("coded")
  shutil.copy(FILE, "coded/a.tfci")
  job = "coded", "--output_dir", "out", "--output_format", "jpg", "--output_quality", 70
  decompress(*job, "--max_side", 40).succeeded()
  decompress(FILE, "one.jpg", "--output_quality", 70, "--max_side", 40).succeeded()
  np.testing.assert_array_equal(helpers.pixels_of("out/a.jpg"), helpers.pixels_of("one.jpg"))
  assert "with other settings" in decompress(*job, "--max_side", 20).err[0]


def test_a_mistake_gets_one_line(decompress):
  decompress(FILE, "a.png", "--output_quality", 80).failed_with("JPEG, WebP and AVIF")
  decompress(FILE, "--output_dir", "out", "--output_quality", 80).failed_with("JPEG, WebP and AVIF")
  decompress(FILE, "a.jpg", "--output_quality", 101).failed_with("1 to 100")
  decompress(FILE, "a.jpg", "--max_side", 0).failed_with("from 1")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_hidden_colour_does_not_bleed_and_exif_has_the_new_size(dtype):
  most, pixels, exif = np.iinfo(dtype).max, np.zeros((30, 60, 4), dtype), Image.Exif()
  pixels[:, :31], pixels[:, 31:] = [most, 0, 0, most], [0, most, 0, 0]
  exif[ExifTags.Base.ImageWidth] = 60
  small = shrinking.shrunk(
      pictures.Picture(pixels, metadata=pictures.Metadata(exif.tobytes()[6:])), 20)
  assert small.size == (10, 20) and small.pixels.dtype == dtype
  assert small.pixels[0, 0].tolist() == [most, 0, 0, most] and not small.pixels[..., 1].any()
  exif.load(small.metadata.exif)
  assert exif[ExifTags.Base.ImageWidth] == 20
