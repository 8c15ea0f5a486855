"""Screen, mixed and lossless files."""

import functools
import io

import helpers
import numpy as np
import pytest
from PIL import Image

import tfc_inference
from tfc_inference import Error, decompress, options
from tfc_inference.encoder import encode, modes, palettes, regions
from tfc_inference.encoder import screen as screen_lib
from tfc_inference.format import container, webp
from tfc_inference.format.container import Kind
from tfc_inference.images import pictures

# The modes are compared by cost here. test_defaults.py has what the default adds to that.
compress = functools.partial(tfc_inference.compress, metric="mse")


def kind(data):
  return container.peek(data).kind


def cost(model, image, data):
  return helpers.cost(image, data, decompress(model, data), .01)


def half_and_half():
  image = helpers.page(126, 256)
  image[:, 131:] = helpers.photo(126, 125)
  return image


def test_a_page_gets_a_screen_file_that_beats_latents_and_lossless_webp(default, bundled):
  image = helpers.page()
  data = compress(default, image)
  assert kind(data) == Kind.SCREEN
  assert cost(default, image, data) < .7 * cost(bundled, image, compress(bundled, image))
  assert (decompress(default, data)[:, 0] == image[:, 0]).all()
  exact = helpers.encoded(Image.fromarray(image), "WEBP", lossless=True, quality=100, method=6)
  assert len(data) < len(compress(default, image, quality=9)) <= len(exact) + 100


def test_half_a_photo_and_half_text_cost_less_than_in_either_mode(default, bundled):
  image = half_and_half()
  data = compress(default, image)
  encoder = encode.Encoder.of(default, options.Options(metric="mse")).for_image(
      pictures.Picture(image))
  painter = screen_lib.Painter(encoder)
  screen = painter.candidate(painter.best_layer(.01, np.array([.01])), .01)
  assert kind(data) == Kind.MIXED
  assert cost(default, image, data) < .9 * min(screen.cost(.01),
                                               cost(bundled, image, compress(bundled, image)))
  errors = np.square(decompress(default, data) - image.astype(float)).mean((0, 2))
  assert errors[123:139].max() < 3 * errors[139:].mean()


def test_the_smooth_parts_of_a_photo_are_not_taken_for_the_page():
  image = half_and_half()
  image[:64, 131:] = np.add.outer(np.arange(64) // 9, np.arange(125) // 7)[..., None] + [90, 120, 0]
  mask = regions.around_photos(image)
  assert mask[:, :131].mean() > .99
  assert not mask[:, 131:].any()


def test_a_batch_gives_each_picture_its_mode(default):
  batch = [half_and_half(), helpers.photo(126, 256), helpers.page(126, 256)]
  trials = encode.Encoder.of(default, options.Options(steps=3, metric="mse")).encode(
      list(map(pictures.Picture, batch)))
  assert [kind(trial.data) for trial in trials] == [Kind.MIXED, Kind.PLAIN, Kind.SCREEN]
  assert [trial.mse for trial in trials] == pytest.approx(
      [helpers.mse(image, decompress(default, trial.data))
       for image, trial in zip(batch, trials, strict=True)])


def test_a_photo_is_spared_the_other_modes(default, bundled, monkeypatch):
  monkeypatch.setattr(palettes, "Quantizer", None)
  monkeypatch.setattr(webp, "encode", None)
  image = helpers.photo(128, 128)
  assert compress(default, image, steps=0) == compress(bundled, image, steps=0)


@pytest.mark.parametrize("flags", [(), ("--lossless",)])
@pytest.mark.parametrize("model, version", [(None, 3), ("pyramid-1", 2), (helpers.TINY_PYRAMID, 2)])
def test_only_the_default_model_writes_what_a_saved_model_cannot_read(cli, flags, model, version):
  Image.fromarray(helpers.page()).save("in.png")
  cli("compress", "in.png", "--steps", 0, *flags, model=model).succeeded()
  line, = cli("info", "in.png.tfci").succeeded().out
  assert f"format version {version}" in line
  assert ("screen" in line) == (model is None and not flags)


@pytest.mark.parametrize("image", [helpers.page(), half_and_half()], ids=["page", "mixed"])
def test_targets_choose_a_mode_too(default, bundled, image):
  ours, theirs = (compress(model, image, target_psnr=36, steps=0) for model in (default, bundled))
  assert helpers.psnr(image, decompress(default, ours)) >= 36
  assert len(ours) < .85 * len(theirs)
  fitted = compress(default, image, target_bpp=24 * len(ours) / image.size, steps=0)
  assert len(fitted) <= len(ours)
  assert helpers.psnr(image, decompress(default, fitted)) > 35


@pytest.mark.parametrize("mode", ["L", "LA", "RGBA"])
def test_a_screen_file_keeps_gray_and_alpha(default, mode):
  image = np.array(Image.fromarray(helpers.page()).convert(mode))
  if "A" in mode:
    image[:30, :, -1], image[30:40, :, -1] = 0, 99
  data = compress(default, image, steps=0)
  decoded = decompress(default, data)
  assert kind(data) == Kind.SCREEN
  assert helpers.psnr(image[40:], decoded[40:]) > 33
  assert "A" not in mode or (decoded[..., -1] == image[..., -1]).all()


@pytest.mark.parametrize("level", [0, 255])
def test_a_pure_background_comes_back_exactly(bundled, monkeypatch, level):
  distances = np.hypot(*np.indices((192, 192)) - 96)[..., None]
  shares = np.clip(60 - distances, 0, 4) / 4
  image = np.uint8(np.rint(shares * helpers.photo(192, 192) + (1 - shares) * level))
  ours = compress(bundled, image)
  monkeypatch.setattr(modes, "_EXACT_FROM", 1.)
  plain, background = compress(bundled, image), distances[..., 0] > 72
  assert (decompress(bundled, ours)[background] == level).all()
  assert (decompress(bundled, plain)[background] != level).any()
  assert cost(bundled, image, ours) < 1.01 * cost(bundled, image, plain)


def test_an_overlay_makes_white_exact_to_its_edge_where_that_is_cheap(default, monkeypatch):
  image = helpers.photo(256, 256)
  image[:, :37] = 255
  monkeypatch.setattr(screen_lib, "overlays",
                      lambda *given: ())  # These might win by their cost alone.
  data = compress(default, image, steps=0, quality=7)
  assert kind(data) == Kind.MIXED
  assert (decompress(default, data)[:, :37] == 255).all()
  monkeypatch.setattr(modes, "_SHARE_FOR_BACKDROPS", -1.)
  assert kind(compress(default, image, steps=0, quality=7)) == Kind.PLAIN


@pytest.mark.parametrize("size", [(1, 1), (21, 34), (1, webp.MAX_SIDE + 1)])
@pytest.mark.parametrize("channels, alphas", [(1, 0), (2, 0), (3, 0), (4, 0), (2, 255), (4, 255)])
def test_lossless_is_exact_hidden_colour_included(default, size, channels, alphas):
  image = np.random.default_rng(0).integers(0, 4, (*size, channels), np.uint8) * 85
  if channels in (2, 4):
    image[..., -1] |= alphas
  decoded = decompress(default, compress(default, image, lossless=True, preset="fast"))
  np.testing.assert_array_equal(decoded.reshape(image.shape), image)


def test_lossless_takes_the_smaller_coder_through_pillow_too(bundled):
  tfc_inference.register_pillow()
  data = helpers.encoded(Image.fromarray(helpers.photo()), "tfci", lossless=True, quality=80)
  assert kind(data) == Kind.EXACT
  assert len(data) < len(compress(bundled, helpers.photo(), lossless=True))
  np.testing.assert_array_equal(Image.open(io.BytesIO(data)), helpers.photo())


def test_lossless_where_it_cannot_work_gets_one_line(cli):
  cli("compress", "in.png", "--lossless").failed_with("no lossless files")
  cli("compress", "in.png", "--lossless", "--quality", 3).failed_with("only one of")


@pytest.mark.parametrize("own", container.WITH_WEBP)
def test_an_inner_image_must_be_what_the_header_says(tiny_pyramid, own):
  header, (*others, stream), _ = container.unseal(
      (helpers.GOLDEN / f"{own.name.lower()}.tfci").read_bytes())
  height, width = (56, 96) if own == Kind.MIXED else (30, 50)
  wrong = [stream[:len(stream) // 2], b"", webp.encode(np.zeros([height, 2000, 4], np.uint8)),
           helpers.encoded(Image.new("RGB", (width, height)), "WEBP")]
  if own != Kind.EXACT:
    wrong.append(webp.encode(np.zeros([height, width, 3 if own == Kind.MIXED else 4], np.uint8)))
  for held in wrong:
    with pytest.raises(Error, match="bad WebP data"):
      decompress(tiny_pyramid, bytes(
          tiny_pyramid.wrap(own, [*others, held], (height, width), header.rate_index, b"")))


def test_a_palette_grows_with_the_price_and_weights_steer_it():
  image, weights = half_and_half(), np.ones([126, 256], np.float32)
  counts = [len(np.unique(regions.keys(palettes.Quantizer(image).reduced(price))))
            for price in (1e-9, .001, .01, 100)]
  assert counts[0] == 1 < counts[1] < counts[2] < counts[3] <= 255
  weights[:, 131:] = 0
  assert len(np.unique(regions.keys(palettes.Quantizer(image, weights).reduced(1)[:, 131:]))) == 1
