"""What the commands keep by default, what they refuse to lose, and what they say of it."""

import os
import re

import helpers
import numpy as np
import pytest
from job_helpers import report
from PIL import ExifTags, Image

from tfc_inference.models import folders, loading
from tfc_inference.system import files

QUICK = "--steps", 0
BEAM = "beam", "--pipeline_options=--runner=FnApiRunner"
ALBUM = "pack_album", "album", "--method", "bb_plain", "--input_glob"
DEPTHS = (2000 + 3 * np.arange(32 * 32).reshape(32, 32)).astype(np.uint16)


@pytest.fixture
def photos(cli):
  """A photo that tells where it was taken, and a TIFF of two pages."""
  os.mkdir("photos")
  exif, image = Image.Exif(), Image.open("in.png")
  exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitude: (48., 8., 1.)}
  image.save("photos/a.jpg", exif=exif, quality=95)
  image.save("photos/b.tif", save_all=True, append_images=[image.rotate(180)])


def test_one_file_ends_with_its_bytes_and_its_quality(cli):
  line, = cli("compress", "in.png", "a", *QUICK).succeeded().err
  cli("decompress", "a").succeeded()
  before, after = map(os.path.getsize, ("in.png", "a"))
  psnr = helpers.psnr(*map(helpers.pixels_of, ("in.png", "a.png")))
  assert line == f"a: {before} bytes became {after} ({after / before:.1%}), PSNR {psnr:.2f} dB"
  line, = cli("compress", "in.png", *QUICK, "--target_ssimulacra2", 1).succeeded().err[-1:]
  assert re.search(r" dB, SSIMULACRA2 \d+\.\d$", line)


@pytest.mark.parametrize("flags", [[], ["--nokeep_metadata"]])
def test_gps_data_is_told_of(cli, photos, flags):
  job = "compress", "--input_glob", "photos/a.jpg", "--output_dir", "out", *QUICK, *flags
  lines = [cli("compress", "photos/a.jpg", "a", *QUICK, *flags).err[-1], cli("info", "a").out[0],
           cli(*job).out[-1], cli(*job).out[-1],
           cli(*ALBUM, "photos/a.jpg", *flags, model=helpers.TINY_BITS_BACK).succeeded().err[-1]]
  assert ["GPS data" in line for line in lines] == [not flags] * 5


def test_a_model_of_tfcs_carries_metadata_only_on_request(cli, photos, tiny, monkeypatch):
  monkeypatch.setattr(loading, "load", lambda path: tiny)
  warning, _ = cli("compress", "photos/a.jpg", "a", *QUICK, model="theirs").succeeded().err
  assert "metadata is left out; --keep_metadata" in warning
  cli("compress", "photos/a.jpg", "b", *QUICK, "--keep_metadata", model="theirs").succeeded()
  assert ["EXIF" in line for line in cli("info", "a", "b").out] == [False, True]


def test_pages_are_refused_in_one_file_and_in_an_album(cli, photos):
  for command, model in ((("compress", "photos/b.tif", *QUICK), helpers.TINY),
                         ((*ALBUM, "photos"), helpers.TINY_BITS_BACK)):
    cli(*command, model=model).failed_with("photos/b.tif", "--allow_loss")
    assert "first frame" in cli(*command, "--allow_loss", model=model).succeeded().err[0]


@pytest.mark.parametrize("command", [["compress"], BEAM])
def test_a_job_refuses_pages_and_then_remembers_their_loss(cli, photos, command):
  job = *command, "photos", "--output_dir", "out", *QUICK
  outcome = cli(*job)
  assert (outcome.status, "1 with GPS data" in outcome.out[-1]) == (1, True)
  assert "--allow_loss" in report("out/report.csv")["photos/b.tif"]["error"]
  for flags, status in ((["--allow_loss"], "done"), ([], "skipped")):
    os.remove("out/report.csv")
    assert "; 1 with something left out" in cli(*job, *flags).succeeded().out[-1]
    assert [(row["status"], row["left_out"]) for row in report("out/report.csv").values()] == [
        ("skipped", ""), (status, "only the first frame is kept")]


def test_what_a_format_does_not_hold_is_in_the_report(cli):
  files.write("coded/a.tfci", (helpers.GOLDEN / "alpha.tfci").read_bytes())
  for _ in range(2):
    cli("decompress", "coded", "--output_dir", "out", "--output_format", "jpg").succeeded()
    assert "transparency" in report("out/report.csv")["coded/a.tfci"]["left_out"]


def test_lossless_keeps_16_bits_and_claims_no_more_than_it_kept(cli, photos):
  Image.fromarray(DEPTHS).save("photos/c.png")
  exact, model = ("--lossless", *QUICK), {"model": folders.DEFAULT}
  cli("compress", "photos/c.png", **model).failed_with("narrow", "--allow_loss")
  outcome = cli("-V", "compress", "photos/c.png", "c", *exact, **model).succeeded()
  assert (outcome.out[1], outcome.out[-1]) == ("PSNR (dB): inf", "SSIMULACRA2: 100.00")
  assert outcome.err[-1].endswith(", lossless")
  assert "(gray), 16 bits, lossless" in cli("info", "c").out[0]
  cli("decompress", "c").succeeded()
  np.testing.assert_array_equal(helpers.pixels_of("c.png"), DEPTHS)
  cli("compress", "photos", "--output_dir", "out", *exact, "--allow_loss", **model).succeeded()
  assert [row["psnr"] for row in report("out/report.csv").values()] == ["inf", "", "inf"]
  named = "compress", "photos/c.png", *exact, "--model_path", "pyramid-2"
  cli(*named).failed_with("only the default model keeps 16 bits")
  assert cli(*named, "--allow_loss").succeeded().err[-1].endswith("exact but for what was left out")


def test_exact_alpha_reaches_the_encoder_and_info_tells_lossy_alpha(cli):
  Image.fromarray(np.dstack([helpers.photo(), helpers.photo(seed=1)[..., 0]])).save("a.png")
  for name, flags in (("lossy", []), ("exact", ["--exact_alpha"])):
    cli("compress", "a.png", name, *QUICK, *flags, model=None).succeeded()
  assert ["lossy alpha" in line for line in cli("info", "lossy", "exact").out] == [True, False]
