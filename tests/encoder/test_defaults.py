"""What the default keeps that squared error would lose: patches, text, backdrops, alpha, depth."""

import helpers
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter

from tfc_inference import Error, compress, decompress
from tfc_inference.encoder import screen
from tfc_inference.format import container, extras, summary
from tfc_inference.format.container import Kind

PALE = [(255, 235, 238), (232, 245, 233), (240, 240, 250), (250, 240, 228)]
TEXT = np.s_[2:16, :100]


def faint_marks(ground=255, beside_a_photo=False):
  """Faint text over dark text, and pale squares."""
  image = Image.new("RGB", (192 if beside_a_photo else 112, 64), (ground,) * 3)
  draw, sign = ImageDraw.Draw(image), np.sign(128 - ground)
  draw.text((3, 2), "Total 1,234.56 due", (ground + 12 * sign,) * 3)
  draw.text((3, 22), "The quick brown fox", (ground + 200 * sign,) * 3)
  for index, colour in enumerate(PALE):
    shade = tuple(ground + sign * (255 - value) for value in colour)
    draw.rectangle([6 + 14 * index, 46, 13 + 14 * index, 53], shade)
  if beside_a_photo:
    image.paste(Image.fromarray(helpers.photo(64, 80)), (112, 0))
  return np.asarray(image)


def is_legible(image, decoded):
  squares = [np.s_[46:54, 6 + 14 * index:14 + 14 * index] for index in range(len(PALE))]
  return (max(helpers.distance(image[each], decoded[each]) for each in squares) <= 6
          and helpers.mse(image[TEXT], decoded[TEXT]) < .3 * image[TEXT].var())


@pytest.mark.parametrize(
    "image", [faint_marks(), faint_marks(30), faint_marks(beside_a_photo=True)],
    ids=["light", "dark", "mixed"])
def test_pale_patches_and_faint_text_survive(default, image):
  assert is_legible(image, decompress(default, compress(default, image, steps=0)))
  assert not is_legible(image, decompress(default, compress(default, image, steps=0, metric="mse")))


def test_marks_that_the_latents_lose_are_covered(default, monkeypatch):
  monkeypatch.setattr(screen, "overlays", lambda *given: ())
  image = np.concatenate([faint_marks(beside_a_photo=True), helpers.photo(192, 192)])
  data = compress(default, image, steps=0)
  assert container.peek(data).kind == Kind.MIXED
  assert is_legible(image, decompress(default, data))


@pytest.mark.parametrize("colour", [(32, 32, 32), (200, 220, 90)])
def test_a_backdrop_of_any_colour_comes_back_flat(default, colour):
  distances = np.hypot(*np.indices((160, 160)) - 80)[..., None]
  shares = np.clip(46 - distances, 0, 2) / 2
  image = np.uint8(np.rint(shares * helpers.photo(160, 160) + (1 - shares) * colour))
  ours, plain = (compress(default, image, quality=4, steps=0, metric=metric)
                 for metric in (None, "mse"))
  is_far = distances[..., 0] > 46 + 24
  assert (decompress(default, ours)[is_far] == colour).all()
  assert (decompress(default, plain)[is_far] != colour).any()
  assert len(ours) < len(plain) + 200


def with_shadow(channels=4):
  mask = Image.new("L", (128, 128))
  ImageDraw.Draw(mask).rectangle([24, 24, 87, 87], 255)
  shadow = np.roll(mask.filter(ImageFilter.GaussianBlur(9)), 8, (0, 1)) * .6
  shadow *= np.random.default_rng(0).uniform(.95, 1, shadow.shape)
  colours = helpers.photo(128, 128) * (np.asarray(mask)[..., None] > 0)
  return np.uint8(np.dstack([colours[..., :channels - 1], np.maximum(mask, shadow)]))


def laid_on(image, ground):
  opacity = image[..., -1:] / 255
  return opacity * image[..., :-1] + (1 - opacity) * ground


@pytest.mark.parametrize("channels", [2, 4])
def test_soft_alpha_is_coded_with_loss_and_its_ends_are_exact(default, channels):
  image = with_shadow(channels)
  data, exact = (compress(default, image, steps=0, exact_alpha=each) for each in (False, True))
  decoded, is_end = decompress(default, data), np.isin(image[..., -1], (0, 255))
  assert (container.peek(data).version, container.peek(exact).version) == (4, 3)
  assert summary.of(data).mode == ("LA", "RGBA")[channels == 4]
  assert len(data) < .5 * len(exact)
  np.testing.assert_array_equal(decoded[is_end, -1], image[is_end, -1])
  np.testing.assert_array_equal(decompress(default, exact)[..., -1], image[..., -1])
  for ground in (0, 255):
    assert helpers.psnr(laid_on(image, ground), laid_on(decoded, ground)) > 36


def test_a_target_counts_the_bytes_and_the_error_of_alpha(default):
  image = with_shadow()
  assert 8 * len(compress(default, image, steps=0, target_bpp=.5)) <= .5 * 128 ** 2
  with pytest.raises(Error, match="can reach"):
    compress(default, image, steps=0, target_bpp=.5, exact_alpha=True)


def test_a_named_model_and_lossless_keep_all_alpha(default, bundled):
  image = with_shadow()
  for data in (compress(bundled, image, steps=0), compress(default, image, lossless=True)):
    assert container.peek(data).version == 3
    np.testing.assert_array_equal(decompress(default, data)[..., 3], image[..., 3])


@pytest.mark.parametrize("change", [
    lambda record: record + b"\0", lambda record: record[:-1], lambda record: record[:7],
    lambda record: b"\xff\xff" + record[2:], lambda record: b""])
def test_a_bad_record_of_alpha_is_refused(tiny_pyramid, change):
  file = tiny_pyramid.receiver.open((helpers.GOLDEN / "lossy-alpha.tfci").read_bytes())
  record = change(extras.encode_lossy_alpha(extras.lossy_alpha(file)))
  with pytest.raises(Error, match="damaged"):
    decompress(tiny_pyramid, bytes(tiny_pyramid.wrap(
        file.kind, file.strings, file.size, file.rate_index, extras.with_lossy_alpha(b"", record))))


@pytest.mark.parametrize("shape", [(1, 1), (40, 50), (40, 50, 2), (40, 50, 3), (9, 70, 4)])
def test_lossless_keeps_16_bits(default, shape):
  random = np.random.default_rng(0)
  for image in (random.integers(0, 2 ** 16, shape, np.uint16),
                np.uint16(random.integers(-9, 10, shape).cumsum(1) % 2 ** 16)):
    data = compress(default, image, lossless=True)
    decoded = decompress(default, data)
    assert decoded.dtype == np.uint16 and summary.of(data).depth == 16
    np.testing.assert_array_equal(decoded, image)


def test_16_bits_are_kept_or_refused(default, bundled):
  image = np.full([8, 8], 300, np.uint16)
  with pytest.raises(Error, match="only lossless keeps"):
    compress(default, image)
  with pytest.raises(Error, match="only the default model"):
    compress(bundled, image, lossless=True)
