"""Runs the manual's `python` and `sh` examples, page by page."""

import os
import re
import shlex
import shutil
import sys

import helpers
import pytest
import shortcuts
from PIL import Image

from tfc_inference.cli import flags

PAGES = [helpers.ROOT / "README.md", *sorted(helpers.ROOT.glob("docs/*.md"))]


def blocks(page, language):
  return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def command_lines(text):
  """The arguments that each line with one of our scripts gives to sga.py."""
  lead = {"sga": [], "bb_sga": ["--bits_back"], "evaluate": ["evaluate"]}
  return [lead[script] + shlex.split(rest) for script, rest in re.findall(
      r"^python examples/(sga|bb_sga|evaluate)\.py (?!\[)(.*)", text.replace("\\\n", ""),
      re.MULTILINE)]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(python|sh)")],
                         ids=lambda page: page.name)
def test_examples_run(cli, tmp_path, monkeypatch, page):
  shortcuts.train_eagerly(monkeypatch)
  shortcuts.save_no_graph(monkeypatch.setattr)
  (tmp_path / "caption.txt").write_text("A caption.")
  Image.fromarray(helpers.photo()).save("photo.png")
  for block in blocks(page, "python"):
    exec(block, {})
  for arguments in command_lines("".join(blocks(page, "sh"))):
    cli(*arguments, model=None).succeeded()


def test_every_command_in_the_manual_parses():
  commands = [flags.parse(["sga.py", *arguments]).command
              for page in PAGES for arguments in command_lines(page.read_text())]
  assert {"train", "compress", "decompress", "beam", "evaluate", "pack_album"} <= set(commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
  for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
    target = page.parent / path if path else page
    assert target.exists(), path
    if anchor:
      headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
      assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], path


@pytest.mark.parametrize("name, given, stages", [
    ("paper", [".01"], 1), ("paper", ["0.08", "--bits_back"], 1), ("photo-1", ["grainy/*"], 7),
    ("pyramid-1", ["aside/*"], 4), ("pyramid-2", ["aside/*"], 15)])
def test_each_stage_of_a_recipe_parses_and_follows_an_earlier_one(tmp_path, name, given, stages):
  (tmp_path / "python").write_text('#!/bin/sh\nprintf "%s\\t" "$@"\necho\n')
  (tmp_path / "python").chmod(0o755)
  result = helpers.run([helpers.ROOT / "recipes" / f"{name}.sh", "my photos/*", *given], tmp_path,
                       PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
  made = [None, "pyramid-1"]
  for line in result.stdout.splitlines():
    args = flags.parse(line.split("\t")[:-1])
    assert args.train_glob in ("my photos/*", "grainy/*") and args.warm_start in made
    made.append(args.model_path)
  assert len(set(made)) == 2 + stages


def test_the_demo_codes_a_photo_and_succeeds(tmp_path):
  """Its environment is this one, which counts as installed."""
  shutil.copytree(helpers.ROOT / "examples", tmp_path / "examples")
  python = tmp_path / ".venv/bin/python"
  python.parent.mkdir(parents=True)
  python.write_text(f'#!/bin/sh\n[ "$2" = pip ] || exec {shlex.quote(sys.executable)} "$@"\n')
  python.chmod(0o755)
  Image.fromarray(helpers.photo()).save(tmp_path / "my photo.png")
  result = helpers.run(["examples/demo.sh", "my photo.png"], tmp_path, PYTHONPATH=str(helpers.ROOT))
  size = (tmp_path / "my photo.png.tfci").stat().st_size
  assert f"{size} ./my photo.png.tfci\n" in result.stdout
  assert helpers.psnr(helpers.photo(), helpers.pixels_of(tmp_path / "my photo.png.tfci.png")) > 28
