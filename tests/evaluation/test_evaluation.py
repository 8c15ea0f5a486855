"""The `evaluate` command."""

import csv
import dataclasses
import json
import os
import pathlib
import shutil
import signal
import sys
import types

import helpers
import numpy as np
import pytest
from PIL import ExifTags, Image

from tfc_inference import evaluation
from tfc_inference.evaluation import classical, folder, measuring, plots, scores
from tfc_inference.models import folders, loading, weights
from tfc_inference.options import Options
from tfc_inference.search import ssimulacra2

JPEG = ("evaluate", "--input_glob", "in.png", "--output_dir", "out", "--methods", "jpeg")


def table(path):
  return list(csv.DictReader(pathlib.Path(path).read_text().splitlines()))


@pytest.fixture
def undrawn(monkeypatch):
  """Drawing takes longer than all else in these tests."""
  for name in ("rate_distortion", "savings", "objective", "crops"):
    monkeypatch.setattr(plots, name, lambda *_: pathlib.Path("in.png").read_bytes())


@pytest.fixture(autouse=True)
def real_ssimulacra2(monkeypatch):
  """PSNR stands in for this slow score, except in a test that puts the returned one back."""
  score = ssimulacra2.score
  monkeypatch.setattr(ssimulacra2, "score", helpers.psnr)
  return score


def single_rate(level):
  """Saves a model of one of the tiny model's rate levels."""
  source = folders.read_weights(helpers.TINY)
  arrays = dict(source.arrays)
  for name in ("log_steps", "index_offsets"):
    arrays[name] = arrays[name][level:level + 1]
  config = dataclasses.replace(source.config, lambdas=source.config.lambdas[level:level + 1])
  pathlib.Path(f"{level}.npz").write_bytes(weights.Weights(config, arrays).to_bytes())
  return f"{level}.npz"


def test_an_evaluation_measures_real_files_and_resumes(cli, tmp_path, monkeypatch, request):
  methods = ["none", "mean_field", "bb_no_sga", "jpeg", "jpeg2000", "webp", "avif"]
  job = ("evaluate", "--input_glob", helpers.save_photos(tmp_path / "photos", 1, 96, 96),
         "--methods", ",".join(methods), "--qualities", "1,4", "--steps", 20, "--output_dir", "out",
         "--bits_back_model_path", helpers.TINY_BITS_BACK)
  assert "mean_field against none: -" in cli(*job).succeeded().out[0]
  first = (tmp_path / "out/results.csv").read_text()
  rows = list(csv.DictReader(first.splitlines()))
  assert [row["method"] for row in rows[::2]] == methods
  assert float(rows[2]["bpp"]) == pytest.approx(
      8 * os.path.getsize("out/files/0.png.mean_field.1") / 96 ** 2, abs=1e-5)
  for name in ("rate_distortion", "savings", "objective", "crops"):
    assert Image.open(f"out/{name}.png").width > 500

  request.getfixturevalue("undrawn")
  monkeypatch.delattr(measuring.Bench, "_encode")
  monkeypatch.delattr(measuring, "trace")
  cli(*job).succeeded()
  assert (tmp_path / "out/results.csv").read_text() == first
  assert not os.path.exists("out/earlier-1")
  shutil.copy("in.png", "photos/0.png")
  cli(*job).failed_with("another image")


def test_single_rate_models_make_one_curve(cli, undrawn):
  models = [single_rate(level) for level in (2, 0)]
  job = (*JPEG, "--methods", "none,refined", "--steps", 10, "--model_path")
  outcome = cli(*job, *models).succeeded()
  assert outcome.out[0].startswith("refined against none: -")
  assert "warning: none has only 2 points, so its BD-rates are rough; 4 are usual" in outcome.err
  rows = table("out/results.csv")
  assert [(row["model"], row["lambda"]) for row in rows] == 2 * [
      ("2.npz", "0.005"), ("0.npz", "0.001")]
  cli("compress", "in.png", "--steps", 10, model="0.npz").succeeded()
  assert (pathlib.Path("out/files/in.png.refined.model-0.npz").read_bytes()
          == pathlib.Path("in.png.tfci").read_bytes())
  assert json.loads(pathlib.Path("out/curves/refined.json").read_text())["results"]["bpp"] == (
      pytest.approx(sorted(float(row["bpp"]) for row in rows[2:]), abs=1e-6))

  cli(*job, *models, "--lambdas", "0.01,0.002").succeeded()
  assert [row["lambda"] for row in table("out/results.csv")] == ["0.01", "0.002"] * 2
  cli(*job, *models, "--lambdas", "0.01").failed_with("one for each model")
  cli(*job, "0.npz", "./0.npz").failed_with("twice")
  cli(*job, "0.npz", helpers.TINY).failed_with("variable-rate", "--curves")


def test_other_curves_are_compared_in_the_score_of_the_objective(cli, undrawn):
  Image.fromarray(helpers.photo(170, 170)).save("large.png")
  job = (*JPEG, "--input_glob", "large.png")
  cli(*job).succeeded()
  content = json.loads(pathlib.Path("out/curves/jpeg.json").read_text())
  content["results"]["bpp"] = [2 * bpp for bpp in content["results"]["bpp"]]
  pathlib.Path("twice.json").write_text(json.dumps(content))
  pathlib.Path("plain.csv").write_text("bpp,psnr\n0.1,20\n0.2,30\n0.4,40\n0.8,50\n")
  outcome = cli(*job, "--metric", "ms-ssim", "--curves", "twice.json", "plain.csv").succeeded()
  low, high = (round(scores.MSSSIM.to_axis(content["results"]["ms-ssim"][i]), 2) for i in (0, -1))
  assert outcome.out == [
      f"jpeg against jpeg (twice.json): -50.0% BD-rate, from {low} to {high} dB of MS-SSIM"]
  assert outcome.err == ["warning: plain has no MS-SSIM, and is left out; choose another --score"]
  assert [row["anchor"] for row in table("out/bd_rate.csv")] == ["jpeg (twice.json)", "plain"]
  assert float(table("out/bd_rate_msssim.csv")[0]["from_msssim"]) == low
  cli(*job, "--curves", "out/curves/jpeg.json").failed_with("this is an input")


def test_images_too_small_for_the_score_are_compared_by_psnr(cli, undrawn):
  outcome = cli(*JPEG, "--methods", "jpeg,webp", "--score", "ms-ssim").succeeded()
  assert "comparing by PSNR" in outcome.err[0]
  assert outcome.out[0].startswith("webp against jpeg: -")
  assert table("out/bd_rate_msssim.csv") == []


def test_it_measures_pixels_alone_and_for_squared_error(cli, undrawn, tiny):
  exif = Image.Exif()
  exif[ExifTags.Base.Artist] = "Ada"
  Image.open("in.png").save("tagged.png", exif=exif)
  cli(*JPEG, "--input_glob", "*.png", "--methods", "none", "--qualities", 4).succeeded()
  assert len({row["bytes"] for row in table("out/results.csv")}) == 1
  point, = measuring.points_of("none", {helpers.TINY: tiny}, [4], [])
  assert [measuring.Bench("out", Options(metric=metric)).encoder_for(point).options.metric
          for metric in (None, "perceptual")] == ["mse", "perceptual"]


def test_avifs_own_grain_brings_noise_back():
  noise = np.random.default_rng(0).normal(0, 4, (256, 256, 1))
  image = np.uint8(np.full(3, 120) + noise)
  plain, grainy = (classical.decode(classical.encode(name, image, 2)).std()
                   for name in ("avif_iq", "avif_grain"))
  assert plain < 1 < 2 < grainy


def test_the_slowest_avif_is_speed_0():
  rgb = helpers.photo(32, 32)
  assert (classical.encode("avif_slowest", rgb, 4) == classical.encode("avif", rgb, 4, speed=0)
          != classical.encode("avif", rgb, 4))


@pytest.mark.parametrize("name, damage", [
    ("jpeg.3", lambda data: b""), ("jpeg.3", lambda data: data[:-9]), ("jpeg.3", None),
    ("jpeg.3", lambda data: data[::-1]), ("jpeg.3.json", lambda data: b""),
    ("jpeg.3.json", lambda data: data[:-9]), ("jpeg.3.json", lambda data: b"{}")])
def test_a_damaged_file_is_made_again(cli, undrawn, name, damage):
  cli(*JPEG).succeeded()
  coded, path = (pathlib.Path(f"out/files/in.png.{each}") for each in ("jpeg.3", name))
  whole = coded.read_bytes()
  path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
  assert ["jpeg.3 or its record" in line for line in cli(*JPEG).succeeded().err] == [True]
  assert coded.read_bytes() == whole
  assert cli(*JPEG).succeeded().err == []


def test_a_cut_trace_is_made_again_and_a_first_releases_record_is_recalled(cli, undrawn):
  job = (*JPEG, "--methods", "refined", "--qualities", 4, "--steps", 10)
  cli(*job).succeeded()
  trace, record = (pathlib.Path(f"out/files/in.png.refined.4.{end}") for end in ("trace", "json"))
  whole, earlier = trace.read_bytes(), json.loads(record.read_text())
  trace.write_bytes(whole[:-3])
  del earlier["file"], earlier["model"]
  record.write_text(json.dumps(earlier | {"encode_seconds": 123}))
  cli(*job).succeeded()
  assert trace.read_bytes() == whole
  assert table("out/results.csv")[0]["encode_seconds"] == "123"
  trace.write_text("[[10.0, 1.5, 1.25]]")  # As earlier releases wrote it, with no temperature.
  cli(*job).succeeded()
  assert [list(row.values()) for row in table("out/objective.csv")] == [
      ["refined", "10", "1.5", "1.25", ""]]


def test_a_model_that_was_trained_again_in_its_place_is_another_model(cli, undrawn, monkeypatch):
  index = pathlib.Path("model/variables/variables.index")
  index.parent.mkdir(parents=True)
  pathlib.Path("model/saved_model.pb").write_bytes(b"graph")
  load = loading.load
  monkeypatch.setattr(loading, "load", lambda path: load(helpers.TINY))
  job = (*JPEG, "--methods", "none", "--qualities", 4, "--model_path", "model")
  index.write_bytes(b"first")
  cli(*job).succeeded()
  cli(*job).succeeded()
  index.write_bytes(b"again")
  cli(*job).failed_with("another image, model")


def test_of_two_runs_at_once_the_second_says_so_and_writes_nothing(cli, undrawn):
  with folder.claimed("out"):
    cli(*JPEG).failed_with("another evaluation is writing here")
    assert [path.name for path in pathlib.Path("out").rglob("*") if path.is_file()] == [".lock"]
  cli(*JPEG).succeeded()


def test_a_run_on_other_images_keeps_the_earlier_tables(cli, undrawn):
  shutil.copy("in.png", '=a, "b".png')
  job = (*JPEG, "--input_glob", "=*.png")
  cli(*job, "--qualities", "1,2.5").succeeded()
  assert cli(*job, "--qualities", "1,2.5,4").succeeded().err == []
  first = {name: pathlib.Path("out", name).read_bytes()
           for name in ("results.csv", "curves/jpeg.json", "crops.png")}
  assert "earlier-1" in cli(*JPEG).succeeded().err[0]
  assert {name: pathlib.Path("out/earlier-1", name).read_bytes() for name in first} == first


def test_a_rerun_leaves_out_its_own_pictures_and_a_private_photo_stays_private(cli, undrawn):
  os.chmod("in.png", 0o600)
  for _ in range(2):
    cli(*JPEG, "--input_glob", ".").succeeded()
    assert {row["image"] for row in table("out/results.csv")} == {"in.png"}
  for path in ("out/crops.png", "out/files/in.png.jpeg.3"):
    assert os.stat(path).st_mode == os.stat("in.png").st_mode


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_has_its_rows_and_the_earlier_ones(cli, undrawn, monkeypatch, number):
  cli(*JPEG, "--qualities", 7).succeeded()
  encode = classical.encode
  monkeypatch.setattr(classical, "encode", lambda name, rgb, quality: (
      signal.raise_signal(number) if quality == 5 else encode(name, rgb, quality)))
  cli(*JPEG).failed_with("interrupted")
  assert [row["quality"] for row in table("out/results.csv")] == ["1.0", "3.0", "7.0"]


@pytest.mark.parametrize("flag, value", [
    ("--qualities", "1e308"), ("--qualities", "nan"), ("--qualities", "1,,2"), ("--lambdas", "0"),
    ("--lambdas", "1e308"), ("--lambdas", "inf"), ("--max_seconds", "1e308"), ("--seed", 2 ** 64),
    ("--steps", 10 ** 30)])
def test_an_absurd_number_gets_one_line(cli, flag, value):
  cli(*JPEG, "--methods", "refined", flag, value).failed_with(flag[2:7])
  assert not os.path.exists("out")


def test_the_peers_for_the_eye_are_scored_and_old_records_get_a_score(
    cli, undrawn, tmp_path, monkeypatch, real_ssimulacra2):
  monkeypatch.setattr(ssimulacra2, "score", real_ssimulacra2)

  def rows():
    cli("evaluate", "--input_glob", "in.png", "--output_dir", "out", "--qualities", "2,6",
        "--methods", "avif_iq,jpegxl", "--score", "ssimulacra2").succeeded()
    with open("out/results.csv") as file:
      return list(csv.DictReader(file))

  first = rows()
  for low, high in (first[:2], first[2:]):
    assert float(low["ssimulacra2"]) + 10 < float(high["ssimulacra2"]) < 100
  assert "jpegxl,avif_iq," in (tmp_path / "out/bd_rate_ssimulacra2.csv").read_text()
  for path in tmp_path.glob("out/files/*.json"):
    record = json.loads(path.read_text())
    del record["ssimulacra2"]
    path.write_text(json.dumps(record))
  assert rows() == first


def test_learned_scores_need_their_extra_and_become_columns_and_tables(cli, undrawn, monkeypatch):
  monkeypatch.delattr(evaluation, "learned_scores", raising=False)
  monkeypatch.setitem(sys.modules, "tfc_inference.evaluation.learned_scores", None)
  command = (*JPEG[:-1], "jpeg,avif_grain", "--qualities", "1,3,5,7")
  cli(*command, "--score", "dists").failed_with("'learned-scores' extra")
  assert not os.path.exists("out")

  def distances(original, decoded):
    error = helpers.mse(original, decoded)
    return {"dists": error / 1e4, "lpips": error / 5e3}

  cli(*command).succeeded()  # Its records lack the two scores.
  mock = types.SimpleNamespace(of=distances, networks=dict)
  monkeypatch.setattr(evaluation, "learned_scores", mock, raising=False)
  cli(*command, "--score", "lpips").succeeded()
  for row in table("out/results.csv"):
    error = 255 ** 2 / 10 ** (float(row["psnr"]) / 10)
    assert [float(row["dists"]), float(row["lpips"])] == pytest.approx(
        [error / 1e4, error / 5e3], abs=1e-4)
  # Both distances are squared error in another unit, so they rank as PSNR does.
  rates = [float(table(f"out/{score.table}")[0]["bd_rate_percent"])
           for score in (scores.PSNR, *scores.LEARNED)]
  assert rates == pytest.approx([rates[0]] * 3, abs=.5)
