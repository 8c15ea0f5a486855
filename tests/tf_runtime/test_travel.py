"""Files and models between the two stacks. OTHER_STACK_PYTHON names the other's interpreter."""

import os

import helpers
import pytest
import shortcuts

OTHER = os.environ.get("OTHER_STACK_PYTHON")
OTHER_SGA = [OTHER, *helpers.SGA[1:]]
pytestmark = [pytest.mark.both_stacks,
              pytest.mark.skipif(not OTHER, reason="OTHER_STACK_PYTHON is not set")]


def assert_same_pictures(a, b):
  assert helpers.distance(helpers.pixels_of(a), helpers.pixels_of(b)) <= 1


def test_the_other_python_has_the_other_stack():
  program = "import importlib.util as u; print(not u.find_spec('tensorflow_compression'))"
  assert helpers.run([OTHER, "-c", program]).stdout.strip() == str(helpers.HAS_TFC)


def test_a_file_takes_its_side_information_there(cli, tmp_path):
  (tmp_path / "sent").write_bytes(b"A caption.\0")
  cli("compress", "in.png", "a.tfci", "--steps", 2, "--side_info", "sent",
      model=helpers.TINY_BITS_BACK).succeeded()
  cli("decompress", "a.tfci", "here.png", model=helpers.TINY_BITS_BACK).succeeded()
  helpers.run([*OTHER_SGA, "--model_path", helpers.TINY_BITS_BACK, "decompress", "a.tfci",
               "there.png", "--side_info_out", "got"])
  assert (tmp_path / "got").read_bytes() == b"A caption.\0"
  assert_same_pictures("here.png", "there.png")


@pytest.mark.parametrize("architecture", ["hyperprior", "pyramid"])
def test_a_model_trained_here_works_there(cli, tmp_path, monkeypatch, architecture):
  shortcuts.train_eagerly(monkeypatch)
  cli("train", "--architecture", architecture, "--num_filters", 8, "--train_path", "log",
      "--train_glob", helpers.save_photos(tmp_path / "photos", 2), "--patchsize", 64,
      "--batchsize", 2, "--epochs", 1, "--steps_per_epoch", 2, "--max_validation_steps", 0,
      "--optimizer", "adam", model="exported").succeeded()
  helpers.run([*OTHER_SGA, "--model_path", "exported", "compress", "in.png", "ours.tfci",
               "--steps", 0])
  cli("decompress", "ours.tfci", "here.png", model="exported").succeeded()
  if helpers.HAS_TFC:
    helpers.run([*OTHER_SGA, "--model_path", "exported", "decompress", "ours.tfci", "theirs.png"])
  else:
    # The SavedModel holds the stand-in's coder, and TFC's script can run that.
    assert helpers.run([OTHER, "-c", helpers.PLAIN_USER]).stdout == "True\n"
    cli("decompress", "theirs.tfci", model="exported").succeeded()
  assert_same_pictures("here.png", "theirs.png")


@helpers.needs_tfc
def test_a_model_of_tfcs_scripts_gets_one_line_there(cli, bls2017_path):
  result = helpers.run([*OTHER_SGA, "--model_path", bls2017_path, "compress", "in.png"], status=1)
  assert len(result.stderr.splitlines()) == 1
  assert "use Python 3.10 or 3.11" in result.stderr
