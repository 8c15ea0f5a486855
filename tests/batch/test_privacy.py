"""Nobody gains a picture, or its name, that they could not read before."""

import os
import pathlib
import shutil
import stat
import struct

import helpers
import pytest

import tfc_inference.batch.beam
from tfc_inference.batch import reading
from tfc_inference.evaluation import plots
from tfc_inference.options import Options
from tfc_inference.system import files

QUICK = "--steps", 0


@pytest.fixture(autouse=True)
def secret(cli):
  """Files that all may read, below a folder that only its owner may enter."""
  umask = os.umask(0o022)
  os.makedirs("closed/open")
  os.mkdir("links")
  for name, source in (("secret.png", "in.png"), ("secret.tfci", helpers.GOLDEN / "plain.tfci")):
    shutil.copyfile(source, f"closed/open/{name}")
  os.symlink("../closed/open/secret.png", "links/a.png")
  os.symlink("../closed/open", "links/b")
  os.chmod("closed", 0o700)
  yield
  os.umask(umask)


def mode(path):
  return stat.S_IMODE(os.stat(path).st_mode)


def seen_by_others(folder):
  """The names that another user can list, and the files that they can read if they guess right."""
  names, contents = [], {}
  for path in pathlib.Path(folder).rglob("*"):
    if all(mode(parent) & 0o011 for parent in path.parents[1:-1]):
      names += [path.name] * bool(mode(path.parent) & 0o044)
      if path.is_file() and mode(path.parent) & 0o011 and mode(path) & 0o044:
        contents[path.name] = path.read_bytes()
  return names, contents


def check_private(folder):
  names, contents = seen_by_others(folder)
  assert [path for path in pathlib.Path(folder).rglob("*") if "secret" in path.name]
  assert [name for name in names if "secret" in name] == []
  assert [name for name, data in contents.items()
          if b"secret" in data or name.endswith((".tfci", ".png"))] == []


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("command", [
    ["compress", "--input_glob", "closed/open/*.png", *QUICK], ["compress", "closed/open", *QUICK],
    ["compress", "--input_glob", "links/**/*.png", *QUICK], ["compress", "closed", *QUICK],
    ["compress", "links", *QUICK], ["decompress", "--input_glob", "closed/open/*.tfci"],
    ["decompress", "links"], ["evaluate", "--input_glob", "closed/open", "--methods", "jpeg",
                              "--qualities", 4]], ids=lambda words: " ".join(words[:3]))
def test_a_job_shows_nothing_from_a_closed_folder(cli, monkeypatch, command, exists):
  for name in ("rate_distortion", "savings"):
    monkeypatch.setattr(plots, name, lambda *_: b"")
  monkeypatch.setattr(plots, "crops", lambda *_: b"secret")
  if exists:
    os.mkdir("out")
  cli(*command, "--output_dir", "out").succeeded()
  for name in ("rate_distortion.png", "savings.png"):  # These show no picture.
    pathlib.Path("out", name).unlink(missing_ok=True)
  check_private("out")


def test_beams_transform_shows_nothing_either():
  work = tfc_inference.batch.beam._Compress(helpers.TINY, Options(steps=0), reading.DEFAULT)
  work.setup()
  path = b"closed/open/secret.png"
  assert next(work.process((path, b"secret.png", path), "out")).status == "done"
  check_private("out")


@pytest.mark.parametrize("closed, expected", [(0o700, 0o600), (0o750, 0o640), (0o711, 0o600),
                                              (0o705, 0o604), (0o755, 0o644)])
def test_one_file_keeps_only_the_readers_who_could_reach_it(cli, closed, expected):
  os.chmod("closed", closed)
  cli("compress", "links/a.png", *QUICK).succeeded()
  cli("decompress", "closed/open/secret.tfci", "a.png").succeeded()
  cli("decompress", "closed/open/secret.tfci", "closed/a.png").succeeded()
  assert [mode(path) for path in ("links/a.png.tfci", "a.png", "closed/a.png")] == [
      expected, expected, 0o644]


def test_a_folder_that_keeps_one_user_out_counts_as_closed():
  os.chmod("closed", 0o755)
  try:
    os.setxattr("closed", "system.posix_acl_access", struct.pack("<I", 2) + b"".join(
        struct.pack("<HHi", *entry)
        for entry in ((1, 7, -1), (2, 0, 4321), (4, 5, -1), (16, 5, -1), (32, 5, -1))))
  except (OSError, AttributeError):
    pytest.skip("needs Linux's access lists")
  files.write("out", b"", files.stamp_of("closed/open/secret.png"))
  assert mode("out") == 0o600


def test_a_public_job_stays_public_until_its_folder_is_closed(cli):
  os.chmod("closed", 0o755)
  job = "compress", "--input_glob", "closed/open/*.png", "--output_dir", "out", *QUICK
  assert cli(*job).succeeded().err == []
  assert seen_by_others("out")[1].keys() >= {"report.csv", "secret.png.tfci"}
  os.chmod("closed", 0o700)
  assert "only you can list" in cli(*job).succeeded().err[0]
  check_private("out")


def test_a_shared_folder_keeps_its_permissions(cli):
  os.mkdir("out")
  os.chmod("out", 0o1777)
  assert "shared folder" in cli("compress", "closed", "--output_dir", "out", *QUICK).err[0]
  assert (mode("out"), mode("out/open"), mode("out/report.csv")) == (0o1777, 0o700, 0o600)


def test_an_album_hides_its_pictures_and_their_names(cli):
  model = {"model": helpers.TINY_BITS_BACK}
  cli("pack_album", "album", "--input_glob", "closed", "--method", "bb_plain", **model).succeeded()
  assert mode("album") == 0o600
  cli("unpack_album", "album", "--output_dir", "out", **model).succeeded()
  check_private("out")
