import dataclasses
import re
import zlib

import helpers
import numpy as np
import pytest
from pyramid_files import random_grain

from tfc_inference import Error, decompress
from tfc_inference.format import extras, grain
from tfc_inference.images import pictures


def on_gray(own, height, width):
  own.add_to(rgb := np.full([height, width, 3], 128, np.uint8))
  return rgb - 128.


@pytest.mark.parametrize("size, shift", [((1, 1), 7), ((33, 48), 4), ((17, 65), 6)])
def test_the_noise_is_that_of_the_manual_in_bands_of_any_height(monkeypatch, size, shift):
  monkeypatch.setattr(pictures, "_BAND_SAMPLES", 1000)
  manual, names = (helpers.ROOT / "docs/file-format.md").read_text(), {"zlib": zlib}
  exec(re.search(r"(?s)```py\n(FILTERS.*?)```", manual)[1], names)
  own, image = random_grain(*size, shift), helpers.photo(*size)
  changes = [names["grain"](y, x, size[1], shift, own.levels.tolist()) for y, x in np.ndindex(size)]
  expected = np.clip(image + np.reshape(changes, [*size, 1]), 0, 255)
  grain.Grain.from_record(own.to_record(), *size).add_to(image)
  np.testing.assert_array_equal(image, expected)


@pytest.mark.parametrize("band", [0, 1])
def test_a_level_gives_its_deviation_and_no_pattern(band):
  levels = np.zeros([2, 3, 3], np.uint8)
  levels[band] = 8
  noise = on_gray(grain.Grain(7, levels), 256, 256)[..., 0]
  assert noise.std() == pytest.approx(8 * 8 / 16, rel=.05) and abs(noise.mean()) < .05
  correlations = np.fft.ifft2(np.abs(np.fft.fft2(noise)) ** 2).real / np.square(noise).sum()
  assert np.abs(np.roll(correlations, 4, (0, 1))[9:]).max() < .05
  assert np.abs(np.roll(correlations, 4, (0, 1))[:, 9:]).max() < .05


@pytest.mark.parametrize("change", [
    lambda record: record + b"\0", lambda record: record[:-1], lambda record: b"\3" + record[1:],
    lambda record: b"\5" + record[1:], lambda record: record[:1] + zlib.compress(bytes(10 ** 6))])
def test_a_bad_record_is_refused(change):
  with pytest.raises(Error, match="bad grain"):
    grain.Grain.from_record(change(random_grain(40, 40).to_record()), 40, 40)


def test_a_file_without_latents_has_no_grain(tiny_pyramid):
  file = tiny_pyramid.receiver.open((helpers.GOLDEN / "screen.tfci").read_bytes())
  own = extras.with_grain(file.extras, random_grain(*file.size).to_record())
  with pytest.raises(Error, match="bad grain"):
    decompress(tiny_pyramid, bytes(dataclasses.replace(file, extras=own)))
