import sys

import helpers
import hypothesis
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import strategies as st
from PIL import Image, ImageDraw

import tfc_inference
from tfc_inference import compress, decompress, options
from tfc_inference.format import container
from tfc_inference.networks import tiles
from tfc_inference.search import rounding, tiled
from tfc_inference.tf_runtime import devices


def true_cost(model, image, lmbda=.01, **chosen):
  data = compress(model, image, lmbda=lmbda, **chosen)
  return helpers.cost(image, data, decompress(model, data), lmbda)


@hypothesis.given(st.integers(1, 140), st.integers(1, 140))
@hypothesis.example(1, 1)
def test_any_size_round_trips(tiny, height, width):
  image, rate_index = helpers.photo(height, width), tiny.rate_index(.01)
  y_hat, _ = tiny.bottleneck(tiny.analyze(tf.constant(image[None]), rate_index), rounding.exact(),
                             rate_index)
  plain, refined = (decompress(tiny, compress(tiny, image, steps=steps)) for steps in (0, 2))
  assert plain.shape == refined.shape == image.shape
  assert helpers.mse(plain, tiny.pixels(y_hat, rate_index, height, width).numpy()) < 1


def test_no_latents_are_spent_on_padding(tiny):
  data = compress(tiny, helpers.photo(65, 17), method="none")
  file = tiny.receiver.open(data)
  z, y, _ = tiny.receiver.decode_strings(file.strings, file.size, file.rate_index)
  assert (y.shape[1:3], z.shape[1:3]) == ((5, 2), (2, 1))
  assert len(data) - sum(map(len, file.strings)) <= 60


@pytest.mark.parametrize("method", options.METHODS[:-1])
def test_each_method_lowers_the_true_cost(tiny, method):
  plain, searched = helpers.costs_before_and_after(tiny, helpers.photo(96, 96), method, 100)
  assert searched < (.9999 if method == "ste" else .99) * plain


def test_a_harmful_refinement_is_not_used(tiny, monkeypatch):
  monkeypatch.setattr(tiled, "refine", lambda *given: [3 * x for x in given[4]])
  image = helpers.photo()
  assert compress(tiny, image) == compress(tiny, image, method="none")


@pytest.fixture(params=["bundled", "paper"])
def trained(request):
  return request.getfixturevalue(request.param)


def test_the_seed_decides_the_bytes(trained):
  files = [compress(trained, helpers.photo(), steps=10, seed=seed) for seed in (1, 1, 2)]
  assert files[0] == files[1] != files[2]


@pytest.mark.parametrize("lmbda", [.0017, .01, .08])
def test_strings_cost_what_the_model_estimates(trained, bundled, lmbda):
  image, rate_index = helpers.photo(384, 384), trained.rate_index(lmbda)
  latents = trained.analyze(tf.constant(image[None]), rate_index)
  _, bits = trained.bottleneck(latents, rounding.exact(), rate_index)
  _, strings, _ = container.unseal(compress(trained, image, lmbda=lmbda, method="none"))
  # The pyramid's estimate only approximates the escape code, which shows in its smallest file.
  least = .99 if trained is bundled and lmbda == .0017 else .995
  assert least < 8 * sum(map(len, strings)) / sum(map(np.sum, bits)) < 1.005


def test_files_decode_alike_on_other_kernels(bundled, paper, tmp_path):
  expected = []
  for seed, (model, quality) in enumerate(
      [(paper, 2.5), (paper, 4.5), (paper, 6.5), (bundled, 2.5), (bundled, 8.5)]):
    data = compress(model, helpers.photo(192, 256, seed), quality=quality, steps=2)
    (tmp_path / f"{seed}.tfci").write_bytes(data)
    expected.append(model.decoder.read(data)[0])  # On TensorFlow.
  for index, kernels in enumerate(helpers.OTHER_NUMPY_KERNELS):
    result = helpers.run([*helpers.SGA, "decompress", "--input_glob", "*.tfci", "--output_dir",
                          index], tmp_path, **kernels)
    assert result.stderr == ""
    for seed, pixels in enumerate(expected):
      assert helpers.distance(helpers.pixels_of(tmp_path / f"{index}/{seed}.tfci.png"), pixels) <= 1


def test_the_file_does_not_depend_on_the_tiling(tiny, monkeypatch):
  image = helpers.photo(300, 410)
  whole = compress(tiny, image, method="none")
  pixels, cost = decompress(tiny, whole), true_cost(tiny, image, steps=30)
  monkeypatch.setattr(tiles, "SIDE", 192)
  monkeypatch.setattr(devices, "_USUAL_TILE", 192)
  assert compress(tiny, image, method="none") == whole
  assert helpers.distance(decompress(tiny, whole), pixels) <= 1
  assert true_cost(tiny, image, steps=30) == pytest.approx(cost, rel=.005)


def test_rate_and_psnr_rise_with_quality(trained):
  image = helpers.photo(128, 128)
  files = [compress(trained, image, quality=q, preset="fast") for q in (1, 2.5, 4, 5.5, 7)]
  assert np.all(np.diff([len(data) for data in files]) > 0)
  assert np.all(np.diff([helpers.mse(image, decompress(trained, data)) for data in files]) < 0)


@pytest.mark.parametrize("method", [None, "none"])
def test_targets_are_hit(trained, method):
  image = helpers.photo(128, 128)
  middle = compress(trained, image, quality=3.7, method="none")

  def psnr_of(data):
    return 10 * np.log10(255 ** 2 / helpers.mse(image, decompress(trained, data)))

  bpp, psnr = 8 * len(middle) / 128 ** 2, psnr_of(middle) + .5
  data = compress(trained, image, target_bpp=bpp, method=method, steps=40)
  assert .97 * len(middle) <= len(data) <= len(middle)
  assert method == "none" or psnr_of(data) > psnr_of(middle) + .1
  data = compress(trained, image, target_psnr=psnr, method=method, steps=40)
  assert psnr <= psnr_of(data) <= psnr + .15


@pytest.mark.parametrize("target", [{"target_bpp": 1e-3}, {"target_psnr": 70}])
def test_a_target_out_of_reach_names_the_range(tiny, target):
  with pytest.raises(tfc_inference.Error, match=r"can reach about [\d.]+ to [\d.]+"):
    compress(tiny, helpers.photo(), steps=5, **target)


def test_an_easy_target_gets_the_best_file_that_meets_it(trained, monkeypatch):
  monkeypatch.setattr(tfc_inference.errors.log, "warning", pytest.fail)
  image = helpers.photo()
  smallest, middle = (compress(trained, image, quality=quality, steps=0) for quality in (1, 5))
  assert len(compress(trained, image, target_psnr=3, steps=5)) <= len(smallest)
  largest = compress(trained, image, target_bpp=20, steps=5)
  assert helpers.mse(image, decompress(trained, largest)) < helpers.mse(
      image, decompress(trained, middle))


def text():
  image = Image.new("RGB", (96, 64), "white")
  ImageDraw.Draw(image).multiline_text((1, 1), "The quick brown\nfox jumps over\n0123", "black")
  return np.asarray(image)


# A flat average colour has a share of 1. The paper's model has no latents for the finest pattern.
@pytest.mark.parametrize("image, share", [
    (np.random.default_rng(0).integers(0, 256, (48, 48, 3), np.uint8), .85),
    (np.full((48, 48, 3), (255, 0, 255), np.uint8), 0), (np.zeros((48, 48, 3), np.uint8), 0),
    (np.uint8(np.indices((48, 48, 1)).sum(0) % 2 * 255).repeat(3, -1), 1.02), (text(), .03),
], ids=["noise", "flat", "black", "checkerboard", "text"])
def test_hard_images_decode_to_something_like_them(paper, image, share):
  decoded = decompress(paper, compress(paper, image, preset="fast"))
  assert helpers.mse(image, decoded) < share * image.var((0, 1)).mean() + 10


@pytest.mark.parametrize("shape", [(20, 30), (20, 30, 2), (20, 30, 4)])
def test_gray_stays_gray_and_alpha_is_exact(tiny, shape):
  image = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
  decoded = decompress(tiny, compress(tiny, image, steps=2))
  assert decoded.shape == shape
  if len(shape) == 3:
    np.testing.assert_array_equal(decoded[..., -1], image[..., -1])


@pytest.mark.parametrize("image, chosen, cause", [
    (np.zeros((8, 8, 3)), {}, "float64, not uint8"),
    (np.zeros((1, 8, 8, 3), np.uint8), {}, "shape"),
    (np.zeros((3, 8, 8), np.uint8), {}, "channels last"),
    (np.zeros((0, 8, 3), np.uint8), {}, "no pixels"),
    (np.broadcast_to(np.uint8(0), (20000, 20000)), {}, "256 megapixels"),
    (Image.new("P", (8, 8)), {}, "convert"),
    ("in.png", {}, "array of pixels"),
    (helpers.photo(), {"quality": 8}, "from 1 to 7 with this model"),
    (helpers.photo(), {"quality": 9.5}, "from 1 to 9"),
    (helpers.photo(), {"metric": "ssim"}, "unknown metric"),
    (helpers.photo(), {"device": "tpu"}, "unknown device"),
    (helpers.photo(), {"max_seconds": 0}, "max_seconds must be"),
    (helpers.photo(), {"lmbda": float("nan")}, "lambda must be"),
    (helpers.photo(), {"quality": 2, "lmbda": .1}, "only one of"),
    (helpers.photo(), {"method": "best"}, "unknown method"),
    (helpers.photo(), {"steps": -1}, "steps must be"),
    (helpers.photo(), {"side_info": b"x"}, "bits-back model"),
    (helpers.photo(), {"side_info": "x"}, "must be bytes"),
])
def test_the_api_names_the_cause(tiny, image, chosen, cause):
  with pytest.raises(tfc_inference.Error, match=cause):
    compress(tiny, image, **chosen)


def test_the_bundled_models_stand_for_each_other(bundled):
  image = helpers.photo()
  data = compress(bundled, image, steps=0, side_info=b"caption")
  assert tfc_inference.read_side_info(bundled, data) == b"caption"
  assert helpers.mse(image, decompress(bundled, data)) < .1 * image.var()


def test_the_api_works_when_first_used_inside_absl_run():
  program = f"""
import numpy, tfc_inference
from absl import app
def main(argv):
  model = tfc_inference.load_model({helpers.TINY!r})
  data = tfc_inference.compress(model, numpy.zeros((9, 7), "uint8"), steps=2)
  print(tfc_inference.decompress(model, data).shape)
app.run(main)"""
  assert helpers.run([sys.executable, "-c", program], helpers.ROOT).stdout == "(9, 7)\n"
