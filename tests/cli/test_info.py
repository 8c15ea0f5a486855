"""`info` and the Pillow plugin: a file's facts without a model."""

import io
import re
import subprocess
import sys

import helpers
import numpy as np
import pytest
import tensorflow as tf
from crafted import SWAPPED
from PIL import Image

import tfc_inference
from tfc_inference.format import container, extras, lossless
from tfc_inference.images import pictures
from tfc_inference.models import folders
from tfc_inference.system import files
from tfc_inference.tf_runtime import packing, tfc

RGBA = np.dstack([helpers.photo(), helpers.photo(seed=1)[..., 0]])


def test_the_checksum_is_tensorflows():
  for length in (*range(140), 1000, 70_000):
    strings = [np.random.default_rng(length).bytes(length)]
    assert container.checksum([-1], strings) == packing.checksum(
        tf.constant([-1], tf.int64), tf.constant(strings))


def test_every_bundled_model_is_known_by_its_fingerprint():
  assert {folders.fingerprint(name): name
          for name in folders.bundled_names()} == folders.BUNDLED_BY_FINGERPRINT


def test_info_describes_each_file_and_goes_on_after_a_bad_one(cli, tiny):
  data = tfc_inference.compress(tiny, RGBA, quality=2.5, steps=0)
  files.write("a", data)
  files.write("cut", data[:-1])
  outcome = cli("info", "cut", "in.png", "a", helpers.GOLDEN / "photo-album.tfci", model=None)
  assert outcome.status == 1
  assert outcome.out[0] == (
      f"a: 80x64 pixels, {len(data)} bytes ({len(data) / 640:.4f} bpp), 4 channels (RGBA), "
      f"quality 2.5, model {tiny.weights.fingerprint:08x}, format version 1, "
      "checksums match: whole")
  assert "first image of an album, model photo-bits-back-1" in outcome.out[1]
  assert ("cut short" in outcome.err[0], "not a .tfci" in outcome.err[1]) == (True, True)


@pytest.mark.parametrize("channels, text", [([0], "1 channel (gray)"), ([0, 0, 0], "(RGB)"),
                                            ([0, 3], "(gray and alpha)"), ([0, 1, 2, 3], "(RGBA)")])
def test_a_lossless_file_is_described_and_stays_near_its_png(cli, channels, text):
  picture = pictures.Picture(RGBA[..., channels] // 128 * 255)
  png, own = lossless.encode(picture), extras.describe(picture, is_lossless=True)
  header = container.Header(2, container.Kind.LOSSLESS, 2 ** 32 - 1, 64, 80, 0,
                            container.extras_checksum(own))
  files.write("a", packing.pack(packing.seal(header, tf.constant([png])), own))
  assert cli("info", "a").out[0].endswith(
      f"{text}, lossless, model ffffffff, format version 2, checksums match: whole")
  assert len(files.read("a")) <= len(png) + 80


@helpers.needs_tfc
@pytest.mark.parametrize("script, tensors", [
    ("bmshj2018.py", [[b"y"], [b"z"], [64, 80], [4, 5], [1, 2]]),
    ("bls2017.py", [[b"y"], [64, 80], [4, 5]]),
    ("ms2020.py", [[64, 80], [4, 5], [1, 2], [b"z"], [b"y"], [b"y"]])])
def test_info_knows_the_files_of_tfcs_scripts(cli, script, tensors):
  packed = tfc.PackedTensors()
  packed.pack(list(map(tf.constant, tensors)))
  files.write("theirs", packed.string)
  files.write("ours", packing.pack(list(map(tf.constant, tensors)),
                                   extras.describe(pictures.Picture(RGBA))))
  for line, channels in zip(cli("info", "theirs", "ours").out, ("RGB", "RGBA"), strict=True):
    assert "80x64 pixels" in line
    assert line.endswith(f"({channels}), a model of TFC's {script}, no checksum to check")


def test_info_knows_the_files_of_edited_scripts(cli):
  files.write("a", container.write([[4, 5], [b"y", b"z"], [1, 64, 80, 3]], b""))
  files.write("b", container.write([[b"y"], [7]], b""))
  first, second = cli("info", "a", "b").succeeded().out
  assert "80x64 pixels" in first and "a model made with TFC" in first
  assert "size known only to the model" in second
  cli("info", "b", "--max_pixels", 10).failed_with("does not say its size")


def test_info_describes_our_models(cli, tiny):
  own, bundled = cli("info", helpers.TINY, "pyramid-1").succeeded().out
  count = sum(array.size for array in tiny.weights.arrays.values())
  assert own.endswith(f"{count} weights in {len(files.read(helpers.TINY))} bytes, "
                      f"fingerprint {tiny.weights.fingerprint:08x}, refines all its latents")
  assert bundled.startswith("pyramid-1: a pyramid model of tfc-inference, lambdas 0.00")
  cli("info", ".").failed_with("a folder without saved_model.pb")


@helpers.needs_tfc
def test_info_describes_a_model_of_tfcs(cli, bls2017_path):
  line, = cli("info", bls2017_path).succeeded().out
  assert re.search(r": a SavedModel of TFC, lambda 0.01, \d{4} weights in \d+ bytes, "
                   r"fingerprint \w{8}, refines its one latent$", line)


def test_info_does_not_import_tensorflow():
  result = subprocess.run([sys.executable, "-X", "importtime", *helpers.SGA[1:], "info",
                           helpers.GOLDEN / "photo-1.tfci", helpers.TINY],
                          capture_output=True, text=True)
  assert "model of tfc-inference" in result.stdout
  assert "model photo-1" in result.stdout
  assert "tensorflow" not in result.stderr


@pytest.fixture
def registered(tiny, monkeypatch):
  """Pillow's tables are put back afterwards."""
  Image.init()
  for table in ("ID", "OPEN", "SAVE", "DECODERS", "EXTENSION", "MIME"):
    monkeypatch.setattr(Image, table, getattr(Image, table).copy())
  tfc_inference.register_pillow(tiny)


def test_a_photo_goes_through_pillow_with_its_alpha_and_profile(registered, tiny, tmp_path):
  image = Image.fromarray(RGBA)
  image.info["icc_profile"] = SWAPPED
  image.save(tmp_path / "a.tfci", quality=5, steps=0, optimize=True, dpi=(72, 72))
  with Image.open(tmp_path / "a.tfci") as opened:
    assert (opened.format, opened.mode, opened.size) == ("TFCI", "RGBA", (80, 64))
    assert opened.info == {"icc_profile": SWAPPED, "dpi": (72, 72)}
    pixels = np.asarray(opened)
  np.testing.assert_array_equal(pixels[..., 3], RGBA[..., 3])
  np.testing.assert_array_equal(pixels, tfc_inference.decompress(
      tiny, tfc_inference.compress(tiny, RGBA, quality=5, steps=0)))


@pytest.mark.parametrize("mode, decoded", [("1", "L"), ("LA", "LA"), ("P", "RGB"), ("CMYK", "RGB")])
def test_pillow_saves_any_mode(registered, mode, decoded):
  image = Image.fromarray(helpers.photo()).convert(mode)
  opened = Image.open(io.BytesIO(helpers.encoded(image, "TFCI", steps=0)))
  assert np.shape(opened) == np.shape(image.convert(decoded))


def test_pillow_reports_bad_files_and_options(registered, tmp_path):
  with pytest.raises(OSError, match="cut short"):
    Image.open(io.BytesIO((helpers.GOLDEN / "plain.tfci").read_bytes()[:-1]))
  with Image.open(helpers.GOLDEN / "bits-back.tfci") as file, pytest.raises(OSError, match="model"):
    file.load()
  with pytest.raises(ValueError, match="quality must be"):
    Image.fromarray(RGBA).save(tmp_path / "a.tfci", quality=75)
  assert not list(tmp_path.iterdir())
