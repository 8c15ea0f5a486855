"""A folder goes in, and comes back with its names, dates and permissions."""

import os
import pathlib
import re
import shutil
import stat
import struct

import helpers
import hypothesis
import pytest
from hypothesis import strategies as st
from job_helpers import outputs, report, statuses
from PIL import Image

from tfc_inference.batch import tasks
from tfc_inference.system import files, stamps

QUICK = "--steps", 0
# Each picture's name, the name that it comes back with, and its permissions.
TREE = [("b.png", "b.png", 0o600), ("trip/a.jpg", "trip/a.jpg.png", 0o640),
        ("trip/day 2/b.png", "trip/day 2/b.png", 0o664), ("trip/B.PNG", "trip/B.PNG", 0o444),
        (".hidden/scan", ".hidden/scan.png", 0o644), ("é.jpg", "é.jpg.tfci.png", 0o604),
        ("é.jpg.png", "é.jpg.png", 0o644)]


def save(path, kind="PNG", seed=0, **options):
  files.write(str(path), helpers.encoded(Image.fromarray(helpers.photo(seed=seed)), kind,
                                         **options))


def stamp(path):
  return stat.S_IMODE(os.stat(path).st_mode), os.stat(path).st_mtime_ns


def test_a_tree_comes_back(cli):
  photos = pathlib.Path("photos")
  for seed, (name, _, mode) in enumerate(TREE):
    save(photos / name, "JPEG" if name.endswith(".jpg") else "PNG", seed, quality=95)
    os.chmod(photos / name, mode)
    os.utime(photos / name, ns=(0, 10 ** 18 + seed))
  for name, data in (("trip/a.xmp", b"<x:xmpmeta/>"), ("trip/._a.jpg", b"\0\5\x16\7"),
                     ("clip.mp4", b"\0\0\0\x14ftypisom\0\0\0\0isom")):
    (photos / name).write_bytes(data)
  os.mkfifo(photos / "pipe")
  for link, target in (("self", "."), ("trip/up", ".."), ("above", ".."), ("alias", "trip")):
    (photos / link).symlink_to(target)
  for folder, mode in (("trip", 0o750), ("trip/day 2", 0o700), (".", 0o710)):
    os.chmod(photos / folder, mode)
    os.utime(photos / folder, ns=(0, 10 ** 17))

  outcome = cli("compress", "photos", "--output_dir", "coded", *QUICK).succeeded()
  assert set(outputs("coded")) == {f"{name}.tfci" for name, _, _ in TREE}
  before = [os.path.getsize(photos / name) for name, _, _ in TREE]
  after = sum(map(len, outputs("coded").values()))
  assert outcome.err == []
  assert re.fullmatch(rf"7 files done, 4 other files left alone: {sum(before)} bytes became "
                      rf"{after} \(\d+\.\d%\), in \d+\.\d s", *outcome.out)
  assert [int(report("coded/report.csv")[f"photos/{name}"]["input_bytes"])
          for name, _, _ in TREE] == before

  assert cli("decompress", "coded/", "--output_dir", "back").succeeded().out[0].startswith(
      "7 files done: ")
  assert {name.lower() for name in outputs("back", "*.[pP][nN][gG]")} == {
      name.lower() for _, name, _ in TREE}
  for name, again, _ in TREE:
    assert stamp(photos / name) == stamp(f"coded/{name}.tfci") == stamp(f"back/{again}")
    cli("decompress", f"coded/{name}.tfci", "one.png").succeeded()
    assert files.read("one.png") == files.read(f"back/{again}")
  for folder in ("trip", "trip/day 2"):
    assert stamp(photos / folder) == stamp(f"coded/{folder}") == stamp(f"back/{folder}")
  assert stamp("back")[0] == 0o710


@hypothesis.settings(max_examples=200)
@hypothesis.given(st.sets(st.lists(st.sampled_from([".png", ".PNG", ".jpg", ".tfci", "/a"]),
                                   max_size=4).map(lambda parts: "a" + "".join(parts))),
                  st.sampled_from([".tfci", ".png", ".jpg"]))
def test_two_inputs_never_meet_in_one_name(names, suffix):
  folders = set(tasks.folders_of(sorted(names)))
  names = sorted(names - folders)
  given = tasks.tree_names(names, suffix)
  assert len({given[name] for name in names} - folders) == len(names)
  assert all(given[name].lower().endswith(suffix) for name in names)
  assert all(os.path.dirname(given[name]) == os.path.dirname(name) for name in names)


def test_a_picture_that_cannot_be_read_fails_and_another_file_does_not(cli):
  save("photos/good.png")
  for name, data in (("cut.png", files.read("in.png")[:99]), ("empty.jpg", b""), ("notes", b"Hi"),
                     ("phone", b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")):
    files.write(f"photos/{name}", data)
  for name in ("gone.png", "gone.txt"):
    os.symlink("nowhere", f"photos/{name}")
  outcome = cli("compress", "photos", "--output_dir", "out", *QUICK)
  assert (outcome.status, outcome.out[0].partition(":")[0]) == (
      1, "1 file done, 4 failed, 2 other files left alone")
  assert statuses("out/report.csv") == {"photos/good.png": "done"} | {
      f"photos/{name}": "failed" for name in ("cut.png", "empty.jpg", "phone", "gone.png")}


@pytest.mark.parametrize("output_dir", ["photos", "photos/coded"])
def test_a_job_does_not_feed_on_its_outputs_or_replace_an_original(cli, output_dir):
  save("photos/a.png")
  job = "compress", "photos", "--output_dir", output_dir, *QUICK
  cli(*job).succeeded()
  first = report(f"{output_dir}/report.csv")["photos/a.png"]
  assert cli(*job).succeeded().out[0].startswith("0 files done, 1 skipped: ")
  assert report(f"{output_dir}/report.csv") == {"photos/a.png": first | {"status": "skipped"}}
  assert cli("decompress", output_dir, "--output_dir", "photos", "--force").status == 1
  assert files.read("photos/a.png") == files.read("in.png")


def test_output_format(cli):
  for name in ("a.jpeg", "b.png"):
    files.write(f"coded/{name}.tfci", (helpers.GOLDEN / "plain.tfci").read_bytes())
  cli("decompress", "coded", "--output_dir", "out", "--output_format", "JPG").succeeded()
  cli("decompress", "--input_glob", "coded/b*", "--output_dir", "out", "--output_format",
      "webp").succeeded()
  assert {name: Image.open(f"out/{name}").format for name in outputs("out", "[ab].*")} == {
      "a.jpeg": "JPEG", "b.png.jpg": "JPEG", "b.png.tfci.webp": "WEBP"}


def test_a_larger_output_gets_a_warning_with_advice_that_can_be_taken(cli):
  save("photos/a.png")
  Image.new("1", (80, 64)).save("photos/flat.png")
  line, = cli("compress", "photos", "--output_dir", "out", *QUICK).succeeded().err
  assert line.startswith("warning: out/flat.png.tfci: ") and "larger" in line
  assert "less quality" in cli("compress", "photos/flat.png", *QUICK).succeeded().err[0]
  for form in (["photos/flat.png"], ["--input_glob", "photos/flat.png", "--output_dir", "exact"]):
    line = cli("compress", *form, *QUICK, "--lossless", model="pyramid-2").succeeded().err[0]
    assert line.endswith("keep the original")


def test_only_records_are_passed_over_in_a_folder_of_their_name(cli):
  save("photos/.origins/a.png")
  for _ in range(2):
    line, = cli("compress", "photos", "--output_dir", "photos", *QUICK).succeeded().out
    assert "other" not in line
  assert set(outputs("photos")) == {".origins/a.png.tfci"}
  cli("compress", "--input_glob", "photos/.origins/*", "--output_dir", "photos", *QUICK).succeeded()
  assert set(outputs("photos")) == {".origins/a.png.tfci", "a.png.tfci"}


def test_a_name_that_grows_too_long_fails_alone_and_says_so(cli):
  for name in ("x" * 248, "y"):
    save(f"photos/{name}.png")
  outcome = cli("compress", "photos", "--output_dir", "out", *QUICK)
  assert list(statuses("out/report.csv").values()) == ["failed", "done"]
  assert outcome.err[0].endswith("this name is too long for the file system; use a shorter one")


def test_one_file_and_a_pattern_keep_the_date_and_gain_no_reader(cli):
  os.chmod("in.png", 0o640)
  os.utime("in.png", ns=(0, 10 ** 18))
  job = "compress", "--input_glob", "in.png", "--output_dir", "out", *QUICK
  cli(*job).succeeded()
  cli("compress", f"file://{os.getcwd()}/in.png", *QUICK).succeeded()
  pathlib.Path("closed.png").touch(0o604)
  cli("decompress", "in.png.tfci", "closed.png").succeeded()
  assert stamp("in.png.tfci") == stamp("out/in.png.tfci") == (0o640, 10 ** 18)
  assert stamp("closed.png") == (0o600, 10 ** 18)
  os.chmod("in.png", 0o600)
  cli(*job).succeeded()
  assert stamp("out/in.png.tfci")[0] == 0o600


@pytest.mark.parametrize("mode, narrowed", [(0o640, 0o600), (0o604, 0o600), (0o664, 0o644)])
def test_another_group_gets_only_what_everybody_had(tmp_path, monkeypatch, mode, narrowed):
  def refuse(*arguments):
    raise PermissionError

  monkeypatch.setattr(os, "fchown", refuse)
  files.write(str(tmp_path / "a"), b"a", stamps.Stamp(mode, os.getuid(), os.getgid() + 1, 0))
  assert stamp(tmp_path / "a")[0] == narrowed


def test_access_lists_are_copied_and_not_inherited(tmp_path):
  # The owner, one other user, nothing for the group, the mask, and nothing for the rest.
  acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in (
      (1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)))
  for name in ("listed", "plain"):
    (tmp_path / name).touch(0o640)
  try:
    os.setxattr(tmp_path / "listed", "system.posix_acl_access", acl)
    os.setxattr(tmp_path, "system.posix_acl_default", acl)
  except (OSError, AttributeError):
    pytest.skip("needs Linux's access lists")
  for name, expected in (("listed", acl), ("plain", b"")):
    files.write(str(tmp_path / "out"), b"", files.stamp_of(str(tmp_path / name)))
    assert stamps.of(str(tmp_path / "out")).acl == expected
    os.remove(tmp_path / "out")


@pytest.mark.parametrize("arguments, text", [
    (["compress", "empty"], "add --output_dir"), (["decompress", "empty", "x"], "add --output_dir"),
    (["compress", "empty", "--output_dir", "d"], "no picture"),
    (["decompress", ".", "--output_dir", "d"], "no .tfci file"),
    (["compress", "in.png", "--output_dir", "d"], "not a folder"),
    (["compress", "*.png", "--output_dir", "d"], "--input_glob"),
    (["compress", ".", "x", "--output_dir", "d"], "either"),
    (["beam", "--output_dir", "d"], "either"),
    (["decompress", "a", "--output_format", "jpg"], "--output_dir"),
    (["decompress", ".", "--output_dir", "d", "--output_format", "doc"], "webp")])
def test_a_wrong_folder_gets_one_line(cli, arguments, text):
  os.mkdir("empty")
  cli(*arguments).failed_with(text)
  assert sorted(os.listdir()) == ["empty", "in.png"]


def test_an_album_keeps_its_pictures_private_and_is_not_taken_for_one(cli):
  for name, mode in (("a", 0o644), ("b", 0o640)):
    save(f"photos/{name}.png")
    os.chmod(f"photos/{name}.png", mode)
  files.write("photos/notes.txt", b"Hi")
  model = {"model": helpers.TINY_BITS_BACK}
  cli("pack_album", "coded/all.tfci", "--input_glob", "photos", "--method", "bb_plain",
      **model).succeeded()
  cli("unpack_album", "coded/all.tfci", "--output_dir", "out", **model).succeeded()
  assert stamp("coded/all.tfci") == stamp("out/a.png.png") == stamp("photos/b.png")
  whole = outputs("out", "*")
  os.truncate("out/a.png.png", 99)
  cli("unpack_album", "coded/all.tfci", "--output_dir", "out", **model).succeeded()
  assert outputs("out", "*") == whole
  for _ in range(2):
    outcome = cli("decompress", "coded", "--output_dir", "back", **model)
    assert (outcome.status, "unpack_album" in outcome.err[0]) == (1, True)
  cli("decompress", "coded", "--output_dir", "back", "--allow_loss", **model).succeeded()
  assert "album" in report("back/report.csv")["coded/all.tfci"]["left_out"]
  cli("decompress", "coded/all.tfci", **model).failed_with("unpack_album", "--allow_loss")
  cli("decompress", "coded/all.tfci", "--allow_loss", **model).succeeded()
  assert files.read("coded/all.tfci.png") == whole["a.png.png"]


def test_a_linked_folder_outside_is_taken(cli):
  save("elsewhere/a.png")
  save("beside/b.png")
  os.mkdir("photos")
  os.symlink("../elsewhere", "photos/link")
  os.symlink("..", "elsewhere/up")
  shutil.copy("in.png", "photos")
  cli("compress", "photos", "--output_dir", "out", *QUICK).succeeded()
  assert set(outputs("out")) == {"in.png.tfci", "link/a.png.tfci"}
