"""Every numeric flag of every command, with absurd values and with the extremes that it takes."""

import argparse
import contextlib
import shutil
import warnings

import helpers
import hypothesis
import pytest
from hypothesis import strategies as st

from tfc_inference import Error, compress, options
from tfc_inference.cli import flags

# What each command needs besides, if it is not to end as soon as its flags are checked.
REQUIRED = {"compress": ["in.png", "--steps=2"], "decompress": ["a.tfci"], "info": ["a.tfci"],
            "pack_album": ["album", "--input_glob=none"], "unpack_album": ["no", "--output_dir=d"],
            "beam": ["none", "--output_dir=d"], "train": ["--train_glob=none", "--train_path=log"],
            "evaluate": ["--input_glob=none", "--output_dir=d"],
            "inspect": ["none", "--output_dir=d"]}
ABSURD = ["nan", "inf", "-inf", "1e308", "-1e308", "5e-324", "9" * 40, "-" + "9" * 40, "9" * 400]
# Limits that no job reaches are as good as none.
UNLIMITED = ("--jobs", "--max_pixels")


def numeric_flags():
  """Asks the parser, so that a new flag is tried too."""
  parsers = []
  with pytest.MonkeyPatch.context() as patch, contextlib.suppress(TypeError):
    patch.setattr(flags.Parser, "parse_known_args", lambda self, words: parsers.append(self))
    flags.parse(["sga.py"])
  commands, = (action.choices for action in parsers[0]._actions if action.dest == "command")
  return [(command, action.option_strings[0]) for command, parser in commands.items()
          for action in parser._actions if action.option_strings and is_numeric(action.type)]


def is_numeric(convert):
  with contextlib.suppress(TypeError, ValueError, argparse.ArgumentTypeError):
    return convert("3") in (3, [3])
  return False


FLAGS = [pair for pair in numeric_flags() if pair[0] in REQUIRED]


@pytest.fixture
def attempt(cli):
  shutil.copy(helpers.GOLDEN / "plain.tfci", "a.tfci")

  def run(command, flag, value):
    with warnings.catch_warnings():
      warnings.simplefilter("error", RuntimeWarning)
      return cli(command, *REQUIRED[command], f"{flag}={value}")

  return run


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
  hypothesis.assume(pair != ("compress", "--steps") or not 9 < float(value) <= 10 ** 7)
  outcome = attempt(*pair, value)
  assert [line[:7] for line in outcome.err if not line.startswith("warning: ")] == [
      "error: "] * bool(outcome.status)


@pytest.mark.parametrize("name", ["lmbda", "max_seconds", "target_bpp", "target_psnr"])
def test_the_extremes_that_are_taken_overflow_nowhere(attempt, tiny, name):
  least, most = options._MAGNITUDES[name]
  for value in (least, most):
    outcome = attempt("compress", "--" + name.replace("lmbda", "lambda"), value)
    if (name, value) in (("target_bpp", least), ("target_psnr", most)):
      outcome.failed_with("can reach")
    else:
      assert outcome.succeeded().err == []
  with pytest.raises(Error, match="at most"):
    compress(tiny, helpers.photo(), **{name: 10 * most})
