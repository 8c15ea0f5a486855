"""Every numeric flag of every command, with absurd values and with the extremes that it takes."""

import argparse
import contextlib
import functools
import itertools
import shutil
import types
import warnings

import helpers
import hypothesis
import pytest
from hypothesis import strategies as st

from tfc_inference import Error, batch, compress, options, training
from tfc_inference.batch import run, workers
from tfc_inference.cli import flags
from tfc_inference.evaluation import plots

# With these each command succeeds. Only compress searches, since all share that code.
REQUIRED = {"compress": ["in.png", "--steps=2"], "decompress": ["a.tfci"], "info": ["a.tfci"],
            "view": ["a.tfci", "--output_dir={}"],
            "pack_album": ["album", "--input_glob=in.png", "--method=bb_plain"],
            "unpack_album": ["a.album", "--output_dir={}"],
            "beam": ["--input_glob=in.png", "--output_dir={}", "--method=none"],
            "train": ["--train_glob=in.png", "--train_path={}"],
            "evaluate": ["--input_glob=in.png", "--output_dir={}", "--methods=none",
                         "--qualities=4"],
            "inspect": ["in.png", "--output_dir={}", "--method=none"]}
ABSURD = ["nan", "inf", "-inf", "1e308", "-1e308", "5e-324", "9" * 40, "-" + "9" * 40, "9" * 400]
# Limits that no job reaches are as good as none.
UNLIMITED = ("--jobs", "--max_pixels", "--max_side")


def numeric_flags():
  """Asks the parser, so that a new flag is tried too."""
  parsers = []
  with pytest.MonkeyPatch.context() as patch, contextlib.suppress(TypeError):
    patch.setattr(flags.Parser, "parse_known_args", lambda self, words: parsers.append(self))
    flags.parse(["sga.py", *flags.COMMANDS])
  commands, = (action.choices for action in parsers[0]._actions if action.dest == "command")
  return [(command, action.option_strings[0]) for command, parser in commands.items()
          for action in parser._actions if action.option_strings and is_numeric(action.type)]


def is_numeric(convert):
  with contextlib.suppress(TypeError, ValueError, argparse.ArgumentTypeError):
    return convert("3") in (3, [3])
  return False


FLAGS = numeric_flags()


def without_beam(todo, path, options, pipeline_options, reader):
  return run.run(todo, functools.partial(workers.Compressor, path, options), 0)


@pytest.fixture
def attempt(cli, monkeypatch):
  """Runs a command on real inputs, without the seconds that Beam, Keras and Matplotlib take."""
  shutil.copy(helpers.GOLDEN / "plain.tfci", "a.tfci")
  cli("pack_album", "a.album", *REQUIRED["pack_album"][1:],
      model=helpers.TINY_BITS_BACK).succeeded()
  monkeypatch.setattr(batch, "beam", types.SimpleNamespace(run=without_beam), raising=False)
  monkeypatch.setattr(training, "run", types.SimpleNamespace(train=repr), raising=False)
  for name in ("rate_distortion", "savings", "crops", "maps", "channels", "strings"):
    monkeypatch.setattr(plots, name, lambda *_: b"")
  folders = (f"out-{number}" for number in itertools.count())

  def run_command(command, flag=None, value=None):
    words = [word.format(next(folders)) for word in REQUIRED[command]]
    with warnings.catch_warnings():
      warnings.simplefilter("error", RuntimeWarning)
      return cli(command, *words, *([f"{flag}={value}"] if flag else []),
                 model=helpers.TINY_BITS_BACK if "album" in command else helpers.TINY)

  return run_command


def test_without_a_number_every_command_succeeds(attempt):
  """Otherwise a missing input would give the other tests their one line."""
  for command in REQUIRED:
    attempt(command).succeeded()


def test_an_absurd_number_gets_one_line_that_names_its_flag(attempt):
  assert {("train", "--epochs"), ("evaluate", "--qualities"), ("beam", "--lambda")} < set(FLAGS)
  for command, flag in FLAGS:
    for value in ABSURD:
      if not (flag in UNLIMITED and value.isdigit()):
        outcome = attempt(command, flag, value)
        assert outcome.status and len(outcome.err) == 1, (command, flag, value, outcome)
        assert flag[2:].rstrip("ies") in outcome.err[0], (command, flag, value, outcome)


@hypothesis.settings(max_examples=60)
@hypothesis.given(st.sampled_from(FLAGS), st.floats() | st.integers() | st.builds(
    "{}e{}".format, st.integers(-9, 9), st.integers(-40, 40)))
def test_any_number_works_or_gets_one_line(attempt, pair, value):
  hypothesis.assume(pair[1] != "--steps" or not 9 < float(value) <= 10 ** 7)
  outcome = attempt(*pair, value)
  # A batch has a line for the file that failed, and then counts them.
  lines = [line for line in outcome.err if not line.startswith(("warning: ", "error: 1 of 1 "))
           and " bytes became " not in line]
  assert [line[:7] for line in lines] == ["error: "] * bool(outcome.status)


@pytest.mark.parametrize("name", ["lmbda", "max_seconds", "target_bpp", "target_psnr"])
def test_the_extremes_that_are_taken_overflow_nowhere(attempt, tiny, name):
  least, most = options._MAGNITUDES[name]
  for value in (least, most):
    outcome = attempt("compress", "--" + name.replace("lmbda", "lambda"), value)
    if (name, value) in (("target_bpp", least), ("target_psnr", most)):
      outcome.failed_with("can reach")
    else:
      assert [line.partition(":")[0] for line in outcome.succeeded().err] == ["in.png.tfci"]
  with pytest.raises(Error, match="at most"):
    compress(tiny, helpers.photo(), **{name: 10 * most})
