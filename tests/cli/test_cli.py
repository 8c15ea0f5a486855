import fcntl
import os
import pathlib
import pty
import struct
import subprocess
import sys
import termios

import helpers
import pytest
import tensorflow as tf
from PIL import Image

from tfc_inference.cli import flags
from tfc_inference.models import folders
from tfc_inference.system import files


def test_default_names_and_the_five_metric_lines(cli):
  image = helpers.photo(170, 180)
  Image.fromarray(image).save("in.png")
  outcome = cli("-V", "compress", "in.png", "--steps", 5).succeeded()
  cli("decompress", "in.png.tfci").succeeded()
  decoded = helpers.pixels_of("in.png.tfci.png")
  msssim = float(tf.image.ssim_multiscale(1. * image, 1. * decoded, 255))
  printed = dict(line.split(": ") for line in outcome.out)
  assert list(printed) == ["Mean squared error", "PSNR (dB)", "Multiscale SSIM",
                           "Multiscale SSIM (dB)", "Bits per pixel", "SSIMULACRA2"]
  assert [float(printed[name]) for name in list(printed)[::2]] == pytest.approx(
      [helpers.mse(image, decoded), msssim, 8 * os.path.getsize("in.png.tfci") / 170 / 180],
      abs=1e-4)
  assert [line[:len("running on ")] for line in outcome.err] == ["running on ", "in.png.tfci"]
  assert "float" in outcome.err[0]


def test_verbose_works_below_the_size_of_msssim(cli):
  assert "Multiscale SSIM: nan" in cli("-V", "compress", "in.png", "--steps", 0).succeeded().out


def test_the_bundled_model_is_the_fallback(cli):
  assert "bundled model pyramid-2" in cli("compress", "in.png", "--steps", 0,
                                          model=None).succeeded().err[0]
  os.mkdir("bmshj2018")
  assert cli("decompress", "in.png.tfci", model=None).succeeded().err == []
  assert helpers.mse(*map(helpers.pixels_of, ("in.png", "in.png.tfci.png"))) < 60


def test_a_model_that_is_taken_unasked_is_named_and_so_is_it_in_errors(cli):
  files.write(f"bmshj2018/{folders.WEIGHTS_FILE}", files.read(helpers.TINY))
  said = "using the model in ./bmshj2018, since no --model_path is given"
  assert cli("compress", "in.png", "--steps", 0, model=None).succeeded().err[0] == said
  assert cli("decompress", "in.png.tfci", model=None).succeeded().err == [said]
  for command in (["compress", "in.png", "--quality", 9],
                  ["compress", ".", "--output_dir", "out", "--quality", 9],
                  ["decompress", helpers.GOLDEN / "bits-back.tfci", "out.png"]):
    first, error = cli(*command, model=None).err
    assert (first, error[:7], said in error) == (said, "error: ", True)
  cli("compress", "in.png", "--quality", 9).failed_with("from 1 to 7")


def test_every_flag_of_bmshj2018_py_is_accepted(tmp_path):
  given = {"lambda": .02, "train_glob": "x/*", "num_filters": 8, "num_scales": 9,
           "scale_min": .2, "scale_max": 9., "train_path": "p", "batchsize": 2, "patchsize": 32,
           "epochs": 3, "steps_per_epoch": 4, "max_validation_steps": -1,
           "preprocess_threads": 2, "precision_policy": "mixed_float16"}
  (tmp_path / "flags").write_text("".join(f"--{k}={v}\n" for k, v in given.items()))
  args = flags.parse(["sga.py", "-V", "--model_path", "m", "train", "--check_numerics",
                      f"--flagfile={tmp_path}/flags"])
  given["lmbda"] = given.pop("lambda")
  assert vars(args).items() >= (
      given | {"verbose": True, "model_path": "m", "check_numerics": True}).items()


@pytest.mark.parametrize("arguments, texts", [
    (["compress", "missing.png"], ["missing.png", "No such file"]),
    (["compress", "a\nb.png"], ["a\\nb.png"]),
    (["compress", "note.txt"], ["note.txt", "not an image"]),
    (["compress", "in.png", "./in.png"], ["in.png", "another name"]),
    (["compress", "in.png", "link"], ["link", "another name"]),
    (["compress", "in.png", "."], ["folder"]),
    (["compress", "in.png", "note.txt/x"], ["note.txt", "cannot create"]),
    (["compress", "in.png", "x" * 256], ["name is too long"]),
    (["decompress", "missing.tfci", "a.exr"], ["a.exr", "cannot be written"]),
    (["compress", "in.png", "--quality", "9"], ["from 1 to 7"]),
    (["compress", "in.png", "--method", "x"], ["invalid choice"]),
    (["compress", "in.png", "--method", "bb_sga"], ["bits-back model"]),
    (["compress", "in.png", "--flagfile=none"], ["none"]),
    (["compress"], ["input_file"]),
    (["compress", "--input_glob", "*.jpg", "--output_dir", "d"], ["no file matches"]),
    (["decompress", "in.png"], ["in.png", "not a .tfci"]),
    (["decompress", "nowhere://x"], ["nowhere://x"]),
    (["export", "note.txt"], ["note.txt", "not a model"]),
    (["train", "--batchsize", "0"], ["batchsize"]),
    ([], ["command"]),
])
def test_bad_input_gets_one_line_and_changes_nothing(cli, tmp_path, arguments, texts):
  (tmp_path / "note.txt").write_text("mine")
  (tmp_path / "link").symlink_to("in.png")
  before = {path: path.read_bytes() for path in tmp_path.iterdir()}
  cli(*arguments).failed_with(*texts)
  assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_wrong_model_or_a_cut_file_leaves_no_output(cli, tmp_path):
  cli("compress", "in.png", "x", "--steps", 0).succeeded()
  cli("decompress", "x", model=helpers.TINY_BITS_BACK).failed_with("x: ", "needs model")
  cli("decompress", "x", model=None).failed_with("needs model", "--model_path")
  cli("decompress", "x", model=tmp_path).failed_with("in.png, x", "supported are")
  os.truncate("x", 70)
  cli("decompress", "x").failed_with("damaged")
  assert sorted(os.listdir()) == ["in.png", "x"]


def test_a_failed_write_keeps_the_old_output(cli, monkeypatch):
  def disk_full(descriptor):
    raise OSError(28, "No space left on device")
  pathlib.Path("out").write_text("old")
  monkeypatch.setattr(os, "fsync", disk_full)
  cli("compress", "in.png", "out", "--steps", 0, "--force").failed_with("out", "No space")
  assert (sorted(os.listdir()), pathlib.Path("out").read_text()) == (["in.png", "out"], "old")


def test_gfile_paths_work(cli, tmp_path):
  cli("compress", f"file://{tmp_path}/in.png", "ram://x/in.tfci", "--steps", 0).succeeded()
  cli("decompress", "ram://x/in.tfci", f"file://{tmp_path}/out.png").succeeded()
  assert helpers.pixels_of("out.png").shape == (64, 80, 3)
  assert not files.exists("ram:")


@pytest.mark.parametrize("arguments", [["--help"], ["compress", "--help"],
                                       ["compress", "x", "--quality=0"],
                                       ["evaluate", "--help", "train", "beam", "pack_album"]])
def test_help_and_flag_errors_do_not_import_tensorflow(arguments):
  result = subprocess.run([sys.executable, "-X", "importtime", *helpers.SGA[1:], *arguments],
                          capture_output=True, text=True)
  assert "tfc_inference.cli.flags" in result.stderr
  assert "tensorflow" not in result.stderr


def test_a_terminal_gets_a_bar_and_another_process_the_same_bytes(cli, tmp_path, optimized_graphs):
  cli("compress", "in.png", "first", "--steps", 20).succeeded()
  screen, terminal = pty.openpty()
  fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
  # With a saved graph, so short a search can end before its bar is due.
  at_once = ("from tfc_inference.cli import main; from tfc_inference.system import progress; "
             "progress.DELAY = 0; main.main()")
  subprocess.run([sys.executable, "-c", at_once, "--model_path", helpers.TINY, "compress", "in.png",
                  "second", "--steps", "20"], stderr=terminal, env=helpers.environment(),
                 check=True)
  os.set_blocking(screen, False)
  assert b"refine" in os.read(screen, 4096)
  assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
