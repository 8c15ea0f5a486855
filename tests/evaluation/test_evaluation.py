import csv
import os
import shutil

import helpers
import pytest
from PIL import Image

from tfc_inference.evaluation import curves, measuring, traces


@pytest.mark.parametrize("codec, saving", [("sga", 15), ("sga-bb", 17)])
def test_bd_rate_gives_the_papers_figures(codec, saving):
  published = curves.published()
  assert curves.bd_rate(published["published yang2020-base"],
                        published[f"published yang2020-{codec}"]) == pytest.approx(-saving, abs=1)


def test_an_evaluation_measures_real_files_and_resumes(cli, tmp_path, monkeypatch):
  methods = ["none", "soft", "bb_no_sga", "jpeg", "jpeg2000", "webp", "avif"]
  job = ("evaluate", "--input_glob", helpers.save_photos(tmp_path / "photos", 1, 170, 170),
         "--methods", ",".join(methods), "--qualities", "1,4", "--steps", 20, "--output_dir", "out",
         "--bits_back_model_path", helpers.TINY_BITS_BACK)
  assert "soft against none: -" in cli(*job).succeeded().out[0]
  first = (tmp_path / "out/results.csv").read_text()
  rows = list(csv.DictReader(first.splitlines()))
  assert [row["method"] for row in rows[::2]] == methods
  assert float(rows[2]["bpp"]) == pytest.approx(
      8 * os.path.getsize("out/files/0.png.soft.1") / 170 ** 2, abs=1e-5)
  for name in ("rate_distortion", "savings", "objective", "crops"):
    assert Image.open(f"out/{name}.png").width > 500

  monkeypatch.delattr(measuring.Bench, "_encode")
  monkeypatch.delattr(traces, "trace")
  cli(*job).succeeded()
  assert (tmp_path / "out/results.csv").read_text() == first
  shutil.copy("in.png", "photos/0.png")
  cli(*job).failed_with("another image")
