"""Grain in place of lost texture, and a default that aims at what people see."""

import helpers
import numpy as np
import pytest
from PIL import Image

import tfc_inference
from tfc_inference import compress, decompress, options
from tfc_inference.format import extras, summary
from tfc_inference.images import colour, hdr, pictures
from tfc_inference.search import ssimulacra2

SLOPE = np.add.outer(np.arange(128) / 3, np.arange(192) / 2)[..., None] + [40, 60, 90]


def grainy(image=SLOPE, deviation=3):
  noise = np.random.default_rng(0).normal(0, 1, (*image.shape[:2], 1))
  return np.uint8(np.clip(np.rint(image + deviation * noise), 0, 255))


def roughness(image):
  return np.diff(image.astype(float), 2, 1).std()


def has_grain(data):
  return extras.has_grain(summary.of(data).extras)


def test_grain_comes_back_where_it_was_and_can_be_left_out(default):
  image = grainy(deviation=3 * (np.arange(192) < 96)[:, None])
  data, without = (compress(default, image, quality=3, steps=0, grain=each)
                   for each in (True, False))
  decoded, smooth = decompress(default, data), decompress(default, without)
  assert roughness(smooth[:, :64]) < .2 * roughness(image[:, :64])
  assert .5 < roughness(decoded[:, :64]) / roughness(image[:, :64]) < 1
  np.testing.assert_array_equal(decoded[:, 128:], smooth[:, 128:])
  np.testing.assert_array_equal(decompress(default, data, grain=False), smooth)
  assert len(without) < len(data) < len(without) + 90


@pytest.mark.parametrize("image", [grainy(deviation=0), helpers.page()], ids=["slope", "page"])
def test_a_clean_image_gets_none(bundled, image):
  assert not has_grain(compress(bundled, image, metric="perceptual", steps=0))


def test_a_flat_area_beside_grain_gets_none(bundled):
  image = grainy(deviation=6)
  image[:, 101:] = 200
  data = compress(bundled, image, metric="perceptual", quality=2, steps=0)
  changes = decompress(bundled, data) != decompress(bundled, data, grain=False)
  assert changes[:, :64].mean() > .5 and not changes[:, 101:].any()


@pytest.mark.parametrize("mode", ["L", "RGBA"])
def test_gray_and_alpha_are_as_without_grain(default, mode):
  image = np.array(Image.fromarray(grainy()).convert(mode))
  if mode == "RGBA":
    image[:40, :, 3] = 0
  data = compress(default, image, quality=3, steps=0)
  decoded = decompress(default, data)
  assert has_grain(data) and decoded.shape == image.shape
  assert mode == "L" or (decoded[..., 3] == image[..., 3]).all()


def test_targets_count_the_grain(default):
  image = grainy(helpers.photo(96, 96))
  sized, scored = (compress(default, image, steps=0, **target)
                   for target in ({"target_bpp": .8}, {"target_ssimulacra2": 70}))
  assert has_grain(sized) and has_grain(scored)
  assert .97 * .8 <= 8 * len(sized) / 96 ** 2 <= .8
  assert 70 <= ssimulacra2.score(image, decompress(default, scored)) < 71


def test_ten_generations_pile_up_no_grain(default):
  image = first = grainy(SLOPE[:64, :64])
  for _ in range(10):
    image = decompress(default, compress(default, image, steps=0))
    assert roughness(image) < roughness(first)


def test_the_commands_and_pillow_can_leave_it_out(cli, default):
  Image.fromarray(grainy()).save("in.png")
  line = cli("compress", "in.png", "--steps", 0, model=None).succeeded().err[-1]
  assert " grain," in cli("info", "in.png.tfci").out[0]
  cli("compress", "in.png", "smooth.tfci", "--steps", 0, "--nograin", model=None).succeeded()
  for arguments in (["in.png.tfci"], ["smooth.tfci"], ["in.png.tfci", "one.png", "--nograin"],
                    ["--input_glob", "in.png.tfci", "--output_dir", "out", "--nograin"]):
    cli("decompress", *arguments, model=None).succeeded()
  decoded, smooth = map(helpers.pixels_of, ["in.png.tfci.png", "smooth.tfci.png"])
  assert line.endswith(f"SSIMULACRA2 {ssimulacra2.score(grainy(), decoded):.1f}")
  assert (decoded != smooth).any()
  tfc_inference.register_pillow(grain=False)
  for path in ("one.png", "out/in.png.tfci.png", "in.png.tfci"):
    np.testing.assert_array_equal(helpers.pixels_of(path), smooth)
  tfc_inference.register_pillow()
  np.testing.assert_array_equal(helpers.pixels_of("in.png.tfci"), decoded)
  assert "other settings" in cli("decompress", "--input_glob", "in.png.tfci", "--output_dir", "out",
                                 model=None).err[0]


def test_only_the_default_model_aims_at_what_people_see(default, bundled):
  image = grainy()

  def same(first, second):
    return compress(default, image, steps=0, **first) == compress(bundled, image, steps=0, **second)

  assert same({}, {"metric": "perceptual", "quality": options.VIEWING_QUALITY})
  assert same({"quality": 2}, {"metric": "perceptual", "quality": 2})
  assert not has_grain(compress(bundled, image, steps=0))
  for plain in ({"metric": "mse"}, {"lmbda": .01}, {"method": "sga"}, {"preset": "paper"}):
    assert same(plain, {})
  assert same({"target_psnr": 36}, {"target_psnr": 36, "metric": "mse"})


def test_a_dark_photo_looks_about_as_good_as_a_bright_one(default):
  bright = helpers.photo(128, 128)

  def gap(**chosen):
    return np.subtract(*(ssimulacra2.score(image, decompress(default, compress(
        default, image, steps=0, **chosen))) for image in (bright, np.uint8(bright * .2))))

  assert abs(gap(quality=4)) < .5 * gap(lmbda=.01, metric="perceptual")


def test_hdr_is_coded_as_well_as_its_srgb_twin(default):
  twin, points = helpers.photo(128, 128), {"cICP": bytes([9, hdr.PQ, 0, 1])}
  to_2020 = np.linalg.solve(*map(colour.to_xyz, (colour.PRIMARIES_BY_CODE_POINT[9],
                                                 colour.SRGB_PRIMARIES)))
  light = ((twin / 255) ** 2.2 @ to_2020.T * .0203) ** (1305 / 8192)
  signal = ((107 + 2413 * light) / (128 + 2392 * light)) ** (2523 / 32)
  picture = pictures.Picture(np.uint8(np.rint(255 * signal)), points)
  twin = hdr.tone_mapped(picture).rgb

  def shortfall(**chosen):
    data = tfc_inference.api.encode(default, picture, options.Options(4, steps=0, **chosen))
    shown = hdr.tone_mapped(tfc_inference.api.decode(default, data)).rgb
    plain = decompress(default, compress(default, twin, quality=4, steps=0, **chosen))
    return helpers.psnr(twin, plain) - helpers.psnr(twin, shown)

  assert shortfall() < 1.5 < shortfall(metric="mse")
