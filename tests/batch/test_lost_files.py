"""No job loses or misses a file and still exits with 0."""

import contextlib
import dataclasses
import errno
import glob
import hashlib
import os
import pathlib
import shutil
import signal
import sys
import threading
from concurrent import futures

import helpers
import pytest
from job_helpers import outputs, report, rows, statuses
from PIL import Image

from tfc_inference.batch import origins, workers
from tfc_inference.batch import report as report_lib
from tfc_inference.encoder import encode
from tfc_inference.format import container
from tfc_inference.images import image_files
from tfc_inference.system import files, finding
from tfc_inference.tf_runtime import packing, tf

QUICK = "--steps", 0
BEAM = "beam", "--pipeline_options=--runner=FnApiRunner"


@pytest.fixture
def three(cli, tmp_path):
  helpers.save_photos(tmp_path / "A", 3)


def no_links(source, target):
  raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("link", [os.link, no_links])
@pytest.mark.parametrize("owner, step", [(origins.Origin, "finish"), (files, "create")])
def test_of_two_jobs_at_once_the_loser_says_so(cli, three, tmp_path, monkeypatch, link, owner,
                                               step):
  """Job A runs whole just before this step of B's first file."""
  helpers.save_photos(tmp_path / "B", 3, 64, 64)
  proceed, won = getattr(owner, step), {}

  def overtaken(*arguments):
    monkeypatch.setattr(owner, step, proceed)
    cli("compress", "--input_glob", "A/*.png", "--output_dir", "out", *QUICK).succeeded()
    won.update(outputs("out"))
    return proceed(*arguments)

  monkeypatch.setattr(os, "link", link)
  monkeypatch.setattr(owner, step, overtaken)
  for _ in range(2):
    outcome = cli("compress", "--input_glob", "B/*.png", "--output_dir", "out", *QUICK)
    assert (outcome.status, len(won), outputs("out")) == (1, 3, won)
    assert ["another input" in line for line in outcome.err] == [True, True, True, False]
    assert statuses("out/report.csv") == {f"{job}/{number}.png": status for number in range(3)
                                          for job, status in (("A", "done"), ("B", "failed"))}
  assert "3 skipped" in cli("compress", "A", "--output_dir", "out", *QUICK).succeeded().out[0]


def test_reports_that_are_written_at_once_lose_no_row(tmp_path):
  path, together = str(tmp_path / "report.csv"), threading.Barrier(8)

  def write(number):
    (output := tmp_path / f"{number}.tfci").touch()
    together.wait()
    report_lib.write([report_lib.Row(f"={number}\udcff", str(output), "done")], path)

  for _ in range(2):
    with futures.ThreadPoolExecutor(8) as pool:
      list(pool.map(write, range(8)))
    assert [row["input"] for row in rows(path)] == [f"'={number}\\udcff" for number in range(8)]


def flipped(data):
  return data[:-30] + bytes([data[-30] ^ 1]) + data[-29:]


@pytest.mark.parametrize("damages", [
    (lambda data: b"", lambda data: data[:len(data) // 2], lambda data: data[:-1]),
    (flipped, lambda data: bytes(len(data)), lambda data: data[:9])], ids=["cut", "garbled"])
def test_a_damaged_output_is_made_again(cli, three, damages):
  for job, pattern in ((("compress", "A", "--output_dir", "out", *QUICK), "*.tfci"),
                       (("decompress", "out", "--output_dir", "back"), "*.png")):
    cli(*job).succeeded()
    whole = outputs(job[3], pattern)
    for (name, data), damage in zip(whole.items(), damages, strict=True):
      pathlib.Path(job[3], name).write_bytes(damage(data))
    cli(*job).succeeded()
    assert outputs(job[3], pattern) == whole
    assert list(statuses(f"{job[3]}/report.csv").values()) == ["done"] * 3


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tif"])
def test_a_cut_picture_is_made_again_and_a_retouched_one_is_not(cli, suffix):
  files.write("coded/a.tfci", (helpers.GOLDEN / "plain.tfci").read_bytes())
  job, path = ("decompress", "coded", "--output_dir", "out", "--output_format", suffix), (
      f"out/a.{suffix}")
  cli(*job).succeeded()
  whole = files.read(path)
  os.truncate(path, len(whole) - 1)
  cli(*job).succeeded()
  assert files.read(path) == whole
  Image.new("RGB", (8, 8)).save(path)
  assert "has been changed" in cli(*job, "--force").err[0]
  assert Image.open(path).size == (8, 8)


def test_a_folder_of_the_first_release_is_resumed(cli):
  coded = (helpers.GOLDEN / "plain.tfci").read_bytes()
  for name, output in (("a", files.read("in.png")), ("b", files.read("in.png")[:-1])):
    files.write(f"{name}.tfci", coded)
    files.write(f"out/{name}.tfci.png", output)
    files.write("out/.origins/" + hashlib.sha256(f"{name}.tfci.png".encode()).hexdigest()[:32],
                hashlib.sha256(coded).digest())
  files.write("out/report.csv", b"input,output,status,bytes,bpp,psnr,error\r\n"
              b"a.tfci,out/a.tfci.png,done,1,,,\r\n")
  cli("decompress", "--input_glob", "*.tfci", "--output_dir", "out").succeeded()
  assert [row["status"] for row in rows("out/report.csv")] == ["skipped", "done"]


@pytest.fixture
def closed(three, monkeypatch):
  """A subfolder that cannot be listed. Its mode would not stop root."""
  def scandir(path):
    if path == "A/closed":
      raise PermissionError(errno.EACCES, "Permission denied", path)
    return real(path)

  os.mkdir("A/closed")
  real = os.scandir
  monkeypatch.setattr(os, "scandir", scandir)


@pytest.mark.parametrize("job, done", [
    (["compress", "--input_glob", "A/**/*.png"], 3), (["compress", "A"], 3), ([*BEAM, "A"], 3),
    (["compress", "--input_glob", "A/*/*.png"], 0), ([*BEAM, "--input_glob", "A/closed/*"], 0)])
def test_a_closed_folder_is_a_failed_row(cli, closed, job, done):
  outcome = cli(*job, "--output_dir", "out", *QUICK)
  assert (outcome.status, len(outputs("out"))) == (1, done)
  assert "A/closed: cannot list it (Permission denied)" in outcome.err[0]
  assert statuses("out/report.csv")["A/closed"] == "failed"


def test_a_closed_folder_stops_an_album_and_an_evaluation_and_warns_others(cli, closed, caplog):
  for command in (["pack_album", "album"], ["evaluate", "--output_dir", "out"]):
    cli(*command, "--input_glob", "A/**/*.png").failed_with("A/closed", "Permission denied")
  files.errors.log.addHandler(caplog.handler)
  assert len(finding.glob("A/**/*.png")) == 3
  assert "A/closed" in caplog.text


@pytest.mark.parametrize("inputs", [["A"], ["--input_glob", "A/*.png"]])
def test_shards_miss_no_file_while_others_come_and_go(cli, three, inputs):
  shutil.copy("in.png", "A/-leaves.png")
  job = "compress", *inputs, "--output_dir", "out", *QUICK, "--num_shards", 3, "--shard_index"
  cli(*job, 0).succeeded()
  shutil.copy("in.png", "A/+new.png")
  cli(*job, 1).succeeded()
  os.remove("A/-leaves.png")
  cli(*job, 2).succeeded()
  assert set(outputs("out")) >= {f"{number}.png.tfci" for number in range(3)}


def test_a_link_loop_gives_each_file_once(cli, three):
  os.symlink(".", "A/self")
  os.symlink("..", "A/up")
  cli("compress", "--input_glob", "A/**/*.png", "--output_dir", "out", *QUICK).succeeded()
  assert sorted(outputs("out")) == [f"{number}.png.tfci" for number in range(3)]
  os.remove("A/up")
  for pattern in ("A/**", "*/**/?.png", "A/**/**/*.png", "**/*/?.png"):
    assert finding.glob(pattern) == [f"A/{number}.png" for number in range(3)]


def test_patterns_match_what_pythons_do(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  for name in ("a.png", ".b.png", "c/a.png", "c/.d/a.png", "c/e f/a.jpg", "c/e f/g/a.png"):
    files.write(name, b"")
  for pattern in ("*", ".*", "**", "**/*.png", "./c/**", "c/*/a.???", "c/.*/*", "*/**/g/a.png",
                  "c/../[a-c].png", f"{tmp_path}/**/a.png", "c//a.png", "c**/*"):
    expected = filter(os.path.isfile, glob.glob(pattern, recursive=True))
    assert finding.glob(pattern) == sorted(expected)


@pytest.mark.parametrize("command", [["compress"], BEAM])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_leaves_the_report_so_far(cli, three, monkeypatch, command, number):
  def run(worker, group):
    if len(outputs("out")) == 2:
      signal.raise_signal(number)
    return proceed(worker, group)

  proceed, before = workers.Worker.run, signal.signal(number, lambda *_: pytest.fail("unhandled"))
  monkeypatch.setattr(workers.Worker, "run", run)
  try:
    outcome = cli(*command, "A", "--output_dir", "out", *QUICK)
  finally:
    signal.signal(number, before)
  assert (outcome.status, outcome.err[-1]) == (
      128 + number, "error: interrupted; run the same command again to go on")
  assert [row["status"] for row in report("out/report.csv").values()] == ["done", "done"]


@pytest.mark.parametrize("owner, step", [(image_files, "decode"), (encode.Encoder, "encode"),
                                         (origins.Origin, "finish")])
def test_an_error_of_any_type_fails_one_file(cli, three, monkeypatch, owner, step):
  def fail_once(*arguments):
    monkeypatch.setattr(owner, step, proceed)
    raise ZeroDivisionError("a bug")

  proceed = getattr(owner, step)
  monkeypatch.setattr(owner, step, fail_once)
  outcome = cli("compress", "A", "--output_dir", "out", *QUICK)
  assert "A/0.png: unexpected ZeroDivisionError (a bug)" in outcome.err[0]
  assert list(statuses("out/report.csv").values()) == ["failed", "done", "done"]


def test_an_interrupt_that_a_library_disguises_still_ends_the_job(cli, three, monkeypatch):
  def disguise(*arguments):
    with contextlib.suppress(KeyboardInterrupt):
      signal.raise_signal(signal.SIGTERM)
    raise RuntimeError

  monkeypatch.setattr(encode.Encoder, "encode", disguise)
  cli("compress", "A", "--output_dir", "out", *QUICK).failed_with("interrupted")


def test_a_file_that_claims_too_many_pixels_fails_alone(cli):
  files.write("coded/a.tfci", small := (helpers.GOLDEN / "plain.tfci").read_bytes())
  header, strings, _ = container.unseal(small)
  files.write("coded/big.tfci", packing.pack(packing.seal(
      dataclasses.replace(header, height=16000, width=16000), tf.constant(strings)), b""))
  outcome = cli("decompress", "coded", "--output_dir", "out", "--max_pixels", 10 ** 6)
  assert "16000x16000" in outcome.err[0]
  assert list(statuses("out/report.csv").values()) == ["done", "failed"]


def test_a_changed_input_has_one_row(cli, three):
  job = "compress", "A", "--output_dir", "out", *QUICK
  cli(*job).succeeded()
  first, original = rows("out/report.csv")[0], files.read("A/0.png")
  shutil.copy("A/1.png", "A/0.png")
  assert cli(*job).status == 1
  assert [row["status"] for row in rows("out/report.csv")] == ["failed", "skipped", "skipped"]
  files.write("A/0.png", original)
  cli(*job).succeeded()
  assert rows("out/report.csv")[:-2] == [first | {"status": "skipped"}]


def test_a_signal_waits_for_the_report(cli, three, monkeypatch):
  write = report_lib.write
  monkeypatch.setattr(report_lib, "write",
                      lambda *arguments: signal.raise_signal(signal.SIGTERM) or write(*arguments))
  assert cli("compress", "A", "--output_dir", "out", *QUICK).status == 143
  assert len(report("out/report.csv")) == 3


@pytest.mark.parametrize("scheme", ["file://", "ram://"])
def test_beam_writes_wherever_compress_does(cli, three, tmp_path, scheme):
  os.renames("A/0.png", "A/inner/0.png")
  cli(*BEAM, "A", "--output_dir", out := f"{scheme}{tmp_path}/out", *QUICK).succeeded()
  assert files.read(f"{out}/report.csv").count(b",done,") == 3
  assert files.exists(f"{out}/inner/0.png.tfci")


def test_an_unknown_scheme_fails_before_any_work(cli, three, monkeypatch):
  monkeypatch.delattr(workers, "Compressor")
  cli(*BEAM, "A", "--output_dir", "nowhere://bucket/out").failed_with("for nowhere://", "mount")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_beam_takes_a_name_that_is_no_unicode(cli, three):
  os.rename("A/0.png", "A/\udcff.png")
  cli(*BEAM, "A", "--output_dir", "out", *QUICK).succeeded()
  assert set(outputs("out")) == {"\udcff.png.tfci", "1.png.tfci", "2.png.tfci"}
