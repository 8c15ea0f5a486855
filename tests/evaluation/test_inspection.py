"""The `inspect` command."""

import pathlib

import helpers
import numpy as np
import pytest
from PIL import Image

from tfc_inference import errors, options
from tfc_inference.encoder import encode
from tfc_inference.evaluation import bits, plots
from tfc_inference.images import pictures
from tfc_inference.networks import tiles
from tfc_inference.search import interface


def unrefined(model, pixels):
  encoder = encode.Encoder.of(model, options.Options(steps=0))
  return bits.before_and_after(encoder, pictures.Picture.from_array(pixels))[0]


def coded_bytes(stage):
  return sum(size for name, size in stage.parts.items() if name.startswith("string"))


def test_it_shows_the_files_that_compress_writes(cli):
  pathlib.Path("in.png").chmod(0o600)
  lines = cli("inspect", "in.png", "--output_dir", "out", "--steps", 10).succeeded().out
  arrays, sizes = np.load("out/latents.npz"), []
  for stage, steps in (("unrefined", 0), ("refined", 10)):
    cli("compress", "in.png", "--steps", steps).succeeded()
    data = pathlib.Path("in.png.tfci").read_bytes()
    assert pathlib.Path(f"out/{stage}.tfci").read_bytes() == data
    sizes.append(str(len(data)))
    assert arrays[f"{stage}_map"].shape == (64, 80)
    assert arrays[f"{stage}_map"].sum() == pytest.approx(
        arrays[f"{stage}_bits_0"].sum() + arrays[f"{stage}_bits_1"].sum(), rel=1e-4)
  assert lines[1].split()[-2:] == sizes
  assert arrays["strides"].tolist() == [16, 64]
  assert arrays["refined_latent_0"].shape == (4, 5, 12)
  assert np.any(arrays["refined_latent_0"] != arrays["unrefined_latent_0"])
  for name in ("map", "channels", "strings"):
    assert Image.open(f"out/{name}.png").width > 500
  assert pathlib.Path("out/map.png").stat().st_mode == pathlib.Path("in.png").stat().st_mode


def test_the_bits_lie_where_the_detail_is_and_add_up_to_the_strings(bundled):
  pixels = np.full((90, 150, 3), 128, np.uint8)
  pixels[:48, 96:] = helpers.photo(48, 54)
  stage = unrefined(bundled, pixels)
  assert stage.map[:48, 96:].mean() > 5 * stage.map[:, :80].mean()
  assert stage.map.sum() / 8 == pytest.approx(coded_bytes(stage), rel=.05)
  assert sum(stage.parts.values()) == len(stage.trial.data)


def test_alpha_is_no_coded_string(tiny):
  opaque = unrefined(tiny, helpers.photo())
  clear = unrefined(tiny, np.dstack([helpers.photo(), helpers.photo(seed=1)[..., 0]]))
  assert list(clear.parts.values())[:-1] == list(opaque.parts.values())[:-1]
  assert clear.parts["header and extras"] > 1000


def test_a_large_image_gets_the_same_bits_in_windows(tiny, monkeypatch):
  pixels = helpers.photo(40, 500)
  whole = unrefined(tiny, pixels)
  monkeypatch.setattr(tiles, "SIDE", 256)
  np.testing.assert_allclose(unrefined(tiny, pixels).map, whole.map, rtol=1e-3)


@helpers.needs_tfc
def test_it_works_on_a_model_of_tfcs(cli, bls2017_path, monkeypatch):
  for name in ("maps", "channels", "strings"):
    monkeypatch.setattr(plots, name, lambda *_: b"")
  lines = cli("inspect", "in.png", "--output_dir", "out", "--steps", 0,
              model=bls2017_path).succeeded().out
  real, estimate = (int(line.split()[-1]) for line in lines if "string" in line or "latent" in line)
  assert estimate == pytest.approx(real, rel=.1)
  cli("compress", "in.png", "--method", "none", model=bls2017_path).succeeded()
  assert pathlib.Path("in.png.tfci").read_bytes() == pathlib.Path("out/unrefined.tfci").read_bytes()


@pytest.mark.parametrize("stride, cells", [(8, (2, 3)), (8, (4, 4)), (1, (10, 20)), (64, (1, 1))])
def test_spreading_loses_no_bits_at_any_stride(stride, cells):
  values = np.random.default_rng(0).random(cells)
  spread = bits.spread(values, stride, (10, 20))
  assert spread.shape == (10, 20)
  assert spread.sum() == pytest.approx(values.sum())
  assert spread[:stride, :stride].sum() == pytest.approx(values[0, 0])


def test_a_model_that_cannot_be_refined_gets_its_cause(cli, monkeypatch):
  def refuse(model):
    raise errors.Error("this model cannot be refined, since it is odd; use --method none")

  monkeypatch.setattr(interface.Model, "check_refinable", refuse)
  cli("inspect", "in.png", "--output_dir", "out", "--method", "none").failed_with(
      "it is odd; so inspect cannot")


def test_it_refuses_a_compressed_file_and_replaces_no_input(cli):
  cli("inspect", helpers.GOLDEN / "plain.tfci", "--output_dir", "out").failed_with("the image")
  pathlib.Path("in.png").rename("map.png")
  cli("inspect", "map.png", "--output_dir", ".").failed_with("this is an input")
