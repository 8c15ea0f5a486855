"""A job is known by what was asked for, whatever the defaults of its release were.

earlier-jobs.zip holds `inputs/`, and the folders that two releases made of it, each named for its
commit and for a key of `FLAGS`.
"""

import dataclasses
import zipfile

import helpers
import pytest
from job_helpers import outputs, report, statuses

from tfc_inference.batch import origins
from tfc_inference.format import container
from tfc_inference.models import folders
from tfc_inference.options import Options
from tfc_inference.system import files

FLAGS = {"default": [], "flags": ["--model_path", "pyramid-1", "--quality", 2, "--keep_metadata"],
         "lossless": ["--lossless"]}
JOBS = ["f5a0c08-default", "f5a0c08-flags", "e99380d-default", "e99380d-flags", "e99380d-lossless"]


@pytest.fixture
def job(cli):
  with zipfile.ZipFile(helpers.GOLDEN / "earlier-jobs.zip") as archive:
    archive.extractall()
  return lambda folder, *flags: cli("compress", "--input_glob", "inputs/*", "--output_dir", folder,
                                    "--steps", 0, *flags, model=None)


@pytest.mark.parametrize("folder", JOBS)
def test_the_same_command_is_finished_and_tells_what_was_left_out(job, folder):
  kind, before, first = folder[8:], outputs(folder), report(f"{folder}/report.csv")
  for _ in range(2):
    line, = job(folder, *FLAGS[kind]).succeeded().out
    assert line.startswith("0 files done, 3 skipped")
    assert f"; {1 if kind == 'flags' else 2} with something left out" in line
    depth, photo, screen = report(f"{folder}/report.csv").values()
    assert "reduced to 8 bits" in depth["left_out"]
    assert ("metadata" in photo["left_out"]) == (kind != "flags")
    assert (screen["left_out"], screen["psnr"]) == ("", first["inputs/screen.png"]["psnr"])
    assert "inf" not in (depth["psnr"], photo["psnr"])
  assert outputs(folder) == before


@pytest.mark.parametrize("folder, flags", [
    ("f5a0c08-default", ["--model_path", "pyramid-2"]), ("f5a0c08-default", ["--keep_metadata"]),
    ("e99380d-default", ["--model_path", "pyramid-1"]), ("e99380d-default", ["--exact_alpha"]),
    ("e99380d-flags", ["--quality", 2, "--keep_metadata"]), ("e99380d-lossless", [])])
def test_another_command_is_noticed(job, folder, flags):
  assert job(folder, *flags).status == 1
  assert set(statuses(f"{folder}/report.csv").values()) == {"failed"}


@pytest.mark.parametrize("folder", ["e99380d-default", "new"])
def test_the_default_model_is_not_its_weights_by_name(job, folder):
  job("new", "--allow_loss").succeeded()
  assert container.peek(files.read(f"{folder}/screen.png.tfci")).kind in container.WITH_WEBP
  assert job(folder, "--model_path", "pyramid-2").status == 1
  assert "other settings" in report(f"{folder}/report.csv")["inputs/screen.png"]["error"]


def test_this_releases_records_name_no_default():
  """Stored records depend on this text, so a new option or default must leave it as it is."""
  options = Options(steps=0, device="cpu")
  assert origins.Settings.of(folders.DEFAULT, options, None).text == (
      "default {'steps': 0, 'seed': 0} None")
  flags = [field.name for field in dataclasses.fields(Options) if isinstance(field.default, bool)]
  assert len({Options(**{name: not getattr(options, name)}).identity() for name in flags}
             - {Options().identity()}) == len(flags) > 2
