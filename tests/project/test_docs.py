"""Runs the manual's `python` and `sh` examples, page by page."""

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
      r"^python examples/(\w+)\.py (?!\[)(.*)", text.replace("\\\n", ""), re.MULTILINE)]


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
  links = re.findall(r"]\((?!http)([^)#]+)", page.read_text())
  assert [link for link in links if not (page.parent / link).exists()] == []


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
