"""What a whole process prints, and what it can do without."""

import sys

import helpers
import pytest
from PIL import Image

import tfc_inference

CODE_IN_PYTHON = f"""
import numpy, tfc_inference
model = tfc_inference.load_model({helpers.TINY!r})
data = tfc_inference.compress(model, numpy.zeros([16, 16, 3], "uint8"), steps=0)
print(tfc_inference.decompress(model, data).shape)
"""


def python(program, **env):
  return helpers.run([sys.executable, "-c", program], PYTHONPATH=str(helpers.ROOT), **env)


@pytest.mark.both_stacks
def test_the_api_logs_nothing_needs_no_constriction_and_takes_gpu_memory_as_needed():
  result = python("import os, sys; sys.modules['constriction'] = None" + CODE_IN_PYTHON
                  + "print(os.environ['TF_FORCE_GPU_ALLOW_GROWTH'])", TF_ENABLE_ONEDNN_OPTS="1")
  assert (result.stdout, result.stderr) == ("(16, 16, 3)\ntrue\n", "")


@pytest.mark.skipif(helpers.HAS_TFC, reason="tensorflow-compression imports it in any case")
@pytest.mark.both_stacks
def test_only_sga_imports_tensorflow_probability():
  result = python(CODE_IN_PYTHON + """
import sys
for method in ("soft", "sga"):
  tfc_inference.compress(model, numpy.zeros([16, 16, 3], "uint8"), method=method, steps=1)
  print("tensorflow_probability" in sys.modules)""")
  assert (result.stdout.split()[-2:], result.stderr) == (["False", "True"], "")


@pytest.mark.both_stacks
def test_a_command_logs_only_its_last_line(tmp_path):
  Image.fromarray(helpers.photo()).save(tmp_path / "in.png")
  result = helpers.run([*helpers.SGA, "--model_path", helpers.TINY, "compress", "in.png", "--steps",
                        0], cwd=tmp_path, TF_ENABLE_ONEDNN_OPTS="1")
  assert (result.stdout, result.stderr.count("\n"), result.stderr[:11]) == ("", 1, "in.png.tfci")


@pytest.mark.both_stacks
def test_logs_come_when_asked_for_and_keras_is_still_there():
  result = python("from tfc_inference.system import startup\n"
                  "print(startup.import_tensorflow().keras.Model.__name__)",
                  TF_ENABLE_ONEDNN_OPTS="1", TF_CPP_MIN_LOG_LEVEL="0")
  assert "oneDNN" in result.stderr
  assert result.stdout == "Model\n"


def test_other_output_during_the_import_gets_through(tmp_path):
  (tmp_path / "tensorflow.py").write_text(
      "import os; os.write(2, b'I0000 00:00:17.5    51 port.cc:153] On.\\nSomething else.\\n')")
  result = python(f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
                  "from tfc_inference.system import startup; startup.import_tensorflow()")
  assert result.stderr == "Something else.\n"


def test_bits_back_says_that_it_needs_constriction(cli, tiny_bits_back, monkeypatch):
  monkeypatch.setitem(sys.modules, "constriction", None)
  cli("compress", "in.png", "--method", "bb_sga", model=helpers.TINY_BITS_BACK).failed_with(
      "needs the package constriction")
  with pytest.raises(tfc_inference.Error, match="needs the package constriction"):
    tfc_inference.read_side_info(tiny_bits_back, (helpers.GOLDEN / "bits-back.tfci").read_bytes())


@pytest.mark.parametrize("command", [["compress", "in.png"], ["train", "--train_glob", "in.png"]])
def test_a_tensorflow_that_cannot_be_imported_gets_one_line(tmp_path, command):
  (tmp_path / "tensorflow.py").write_text("raise AttributeError('no _tf_api_names')")
  Image.fromarray(helpers.photo()).save(tmp_path / "in.png")
  result = helpers.run([*helpers.SGA, "--model_path", "photo-1", *command], tmp_path, status=1,
                       PYTHONPATH=str(tmp_path))
  line, = result.stderr.splitlines()
  assert "no _tf_api_names" in line and "pip install -c constraints.txt" in line


def test_convolutions_avoid_onednns_reference_kernel():
  result = python(CODE_IN_PYTHON, ONEDNN_VERBOSE="1")
  assert "(16, 16, 3)" in result.stdout
  assert "convolution,ref" not in result.stdout
