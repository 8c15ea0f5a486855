"""examples/reproduce.py, and the machinery behind it."""

import csv
import dataclasses
import os
import pathlib
import runpy
import sys

import helpers
import numpy as np
import pytest
from PIL import Image

from tfc_inference import Error
from tfc_inference.encoder import encode
from tfc_inference.evaluation import curves, experiment, landscape, measuring, paper
from tfc_inference.options import Options
from tfc_inference.search import ssimulacra2
from tfc_inference.system import startup

FIGURES = ["2_landscape", "3_discretization", "4_rate_distortion", "5_ablations", "6_image",
           "s1_s2_scalar_example", "s3_annealing"]


def table(path):
  return list(csv.DictReader(pathlib.Path(path).read_text().splitlines()))


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
  monkeypatch.chdir(tmp_path)
  monkeypatch.setattr(sys, "path", sys.path.copy())
  monkeypatch.setattr(startup, "own_process", lambda: None)
  helpers.save_photos(tmp_path, 1)

  def run(*arguments):
    monkeypatch.setattr(sys, "argv", ["", *arguments])
    runpy.run_path(str(helpers.ROOT / "examples/reproduce.py"), run_name="__main__")
    return capsys.readouterr().out

  return run


def test_it_makes_every_figure_and_the_table_and_resumes(example, monkeypatch):
  monkeypatch.setattr(ssimulacra2, "score", helpers.psnr)
  # Each schedule is traced anew, which takes seconds.
  monkeypatch.setattr(paper, "_ANNEALING_RATES", (.002,))
  job = (".", "--steps=20", "--side=64", "--model_path", helpers.TINY, "--bits_back_model_path",
         helpers.TINY_BITS_BACK)
  first = example(*job)
  assert "1 crop of 64x64 pixels" in first and "20 steps, and not 2000" in first
  for name in FIGURES:
    assert Image.open(f"reproduced/figure_{name}.png").width > 500
  rows = {row["key"]: row for row in table("reproduced/table_1_methods.csv")}
  assert [key for key, row in rows.items() if row["ours_bd_rate_percent"]] == [
      "M1", "M2", "M3", "A1", "A2", "A3", "A4", "A5", "A6"]
  assert float(rows["M1"]["ours_bd_rate_percent"]) < 0
  assert round(float(rows["M1"]["published_bd_rate_percent"])) == -15
  assert int(table("reproduced/results.csv")[0]["bytes"]) == os.path.getsize(
      "reproduced/files/0.png.sga.1")
  assert [float(row["temperature"]) for row in table("reproduced/figure_s3_annealing.csv")] == (
      pytest.approx(.5 * np.exp(-.2 * np.array([9, 19, 9 - 7, 19 - 7])), abs=1e-5))

  monkeypatch.delattr(measuring, "trace")
  monkeypatch.setattr(encode.Encoder, "encode", lambda *_: pytest.fail("it coded again"))
  assert example(*job) == first
  with pytest.raises(SystemExit, match="use another --output_dir"):
    example(*job, "--steps=30")


@pytest.mark.parametrize("arguments, text", [
    (["missing"], "missing"), (["--steps=0"], "steps must"), (["--side=3"], "side must"),
    ([".", "--model_path=missing"], "missing"), ([".", "--output_dir=."], "no images outside"),
    ([".", "--bits_back_model_path", helpers.TINY], "need a bits-back model")])
def test_a_wrong_argument_gets_one_line(example, arguments, text):
  with pytest.raises(SystemExit, match=f"^error: .*{text}.*$"):
    example(*arguments)


def test_without_images_it_is_short_and_with_kodak_it_is_the_papers(tmp_path):
  short = experiment.plan(None, str(tmp_path))
  assert [*short.models, *short.bits_back_models] == ["photo-1", "photo-bits-back-1"]
  assert len({helpers.pixels_of(path).tobytes() for path in short.paths.values()}) == 3
  assert "far less trained" in " ".join(short.differences())
  for number in range(1, 25):
    Image.new("RGB", (16, 16)).save(tmp_path / f"kodim{number:02}.png")
  whole = experiment.plan(str(tmp_path / "*.png"), str(tmp_path / "out"), [helpers.TINY])
  assert (whole.steps, whole.bbvi_steps, len(whole.qualities)) == (2000, 2000, 7)
  assert whole.has_published_images and not whole.bits_back_models
  assert not dataclasses.replace(whole, side=8).has_published_images
  assert [text for text in whole.differences() if "steps" in text or "Kodak" in text] == []
  with pytest.raises(Error, match="given twice"):
    experiment.plan(None, str(tmp_path), [helpers.TINY] * 2)


def test_the_published_curves_give_the_papers_savings():
  assert {method.published for method in paper.TABLE_1} - {""} <= paper.published("kodak").keys()
  tecnick = paper.published("tecnick")
  assert [curves.bd_rate(tecnick["yang2020-base"], tecnick[name])
          for name in ("yang2020-sga", "yang2020-sga-bb")] == pytest.approx([-19, -20], abs=1)


def test_sga_ends_lower_in_its_landscape_than_it_starts(tiny):
  found = landscape.explore(encode.Encoder.of(tiny, Options(steps=200, learning_rate=.03)),
                            helpers.photo(32, 32))
  start, end = (found.costs[tuple(np.abs(axis - value).argmin()
                                  for axis, value in zip(found.axes, point, strict=True))]
                for point in found.path[[0, -1]])
  assert 0 <= end < start
  assert np.all(np.abs(found.samples - found.path[1:]) <= 1)
