import struct

import helpers
import hypothesis
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import strategies as st

from tfc_inference import Error, compress, decompress, options, read_side_info
from tfc_inference.encoder import albums, encode
from tfc_inference.format import container
from tfc_inference.images import pictures
from tfc_inference.models import loading, rates
from tfc_inference.models.bits_back import bbvi, side_info
from tfc_inference.networks import fixed_point
from tfc_inference.options import Options
from tfc_inference.search import loop, methods, objectives, rounding, sga, updates

FREQUENCIES = [np.array([1, 10, 50, 10, 1]), np.array([3, 1])]
BITS_BACK = helpers.TINY_BITS_BACK


@hypothesis.settings(max_examples=200)
@hypothesis.given(st.binary(max_size=120) | st.integers(0, 2000).map(bytes), st.integers(1, 500))
def test_any_bytes_come_back_from_any_number_of_symbols(info, count):
  tables = np.arange(count) % 2
  symbols, rest, free_bits = side_info.choose(info, tables, FREQUENCIES)
  assert side_info.recover(symbols, rest, tables, FREQUENCIES) == info
  assert len(rest) <= max(len(info) - free_bits // 8, 0) + (11 if free_bits else 19)


def test_zeros_draw_a_fair_sample():
  symbols, _, _ = side_info.choose(bytes(5000), np.zeros(20000, int), FREQUENCIES)
  np.testing.assert_allclose(np.bincount(symbols) / 20000, FREQUENCIES[0] / 72, atol=.01)


@pytest.mark.parametrize("method", options.BITS_BACK_METHODS)
@pytest.mark.parametrize("info", [b"", "Grüße".encode(), bytes(3000)], ids=len)
def test_image_and_side_information_come_back(tiny_bits_back, method, info):
  image = helpers.photo(130, 150)
  data = compress(tiny_bits_back, image, method=method, steps=10, side_info=info, quality=4.4)
  assert read_side_info(tiny_bits_back, data) == info
  assert helpers.mse(image, decompress(tiny_bits_back, data)) < .4 * image.var()


def test_the_picture_decodes_without_bbvi(tiny_bits_back, monkeypatch):
  data = compress(tiny_bits_back, helpers.photo(), steps=0, side_info=b"x")
  monkeypatch.delattr(bbvi.Bbvi, "__call__")
  assert decompress(tiny_bits_back, data).shape == (64, 80, 3)


def symbols(model, size):
  rate_index = model.rate_index(.01)
  y, _ = model.analyze(tf.constant(helpers.photo(size, size)[None]), rate_index)
  return model.y_symbols(y), rate_index


class Nelbo(objectives.Objective):
  """The net bits of fixed symbols, as a function of q(z)."""

  def __init__(self, model, y, rate_index):
    self.model, self.y, self.rate_index = model, tf.cast(y, tf.float32), rate_index

  def cost(self, latents, quantize, inputs):
    _, bits = self.model.bottleneck([self.y, *latents], quantize, self.rate_index)
    return tf.reduce_sum(bits[0]) + tf.reduce_sum(bits[1])

  def mean(self, posterior):
    return np.mean([self.cost([posterior], rounding.exact(i), ()) for i in range(40)])

  def of_exact(self, mean, index):
    log_ratio = np.log(bbvi.DEVIATIONS[index] / bbvi.USUAL_DEVIATION)
    steps = mean.numpy() / fixed_point.ONE / bbvi.SYMBOLS_PER_STEP
    return self.mean(np.float32(np.concatenate([steps, log_ratio], -1)))


def test_exact_bbvi_is_as_good_as_the_papers_float_adam(tiny_bits_back):
  y, rate_index = symbols(tiny_bits_back, 300)
  y *= tf.constant([[0]] * 10 + [[1]] * 9)  # Unlike any training image.
  nelbo = Nelbo(tiny_bits_back, y, rate_index)
  start = tiny_bits_back.amortized_posterior(nelbo.y, rate_index)
  adam = updates.Adam(rounding.identity, lambda progress, steps: .003, sga.TEMPERATURE)
  run = loop.Run(loop.Loop(nelbo, methods.Method(adam)), [start], (), 0)
  for current in loop.rounds(2000):
    run.advance(current)
  floating = nelbo.mean(*run.result)
  fit = bbvi.Bbvi(tiny_bits_back.decoder)
  amortized, exact = (nelbo.of_exact(*fit(y, rate_index, schedule))
                      for schedule in (bbvi.Schedule(0), bbvi.Schedule()))
  assert amortized == pytest.approx(nelbo.mean(start), rel=.002)
  assert amortized - exact > .7 * (amortized - floating) > 0
  assert exact == pytest.approx(floating, rel=.001)


def test_bbvi_gives_the_same_bits_under_xla(tiny_bits_back):
  y, rate_index = symbols(tiny_bits_back, 150)
  plain, compiled = (bbvi.Bbvi(tiny_bits_back.decoder, jit)(y, rate_index, bbvi.Schedule())
                     for jit in (False, True))
  np.testing.assert_array_equal(plain, compiled)


def test_the_net_rate_is_the_nelbo(tiny_bits_back):
  y, rate_index = symbols(tiny_bits_back, 768)
  info = np.random.default_rng(0).bytes(2000)
  data, _ = tiny_bits_back.side_info_coder().sender((768, 768), Options(), info).write(
      [tf.cast(y, tf.float32)], rate_index, b"")
  net_bits = 8 * (sum(map(len, data.strings)) - len(info))
  posterior = bbvi.Bbvi(tiny_bits_back.decoder)(y, rate_index, bbvi.Schedule())
  assert net_bits == pytest.approx(Nelbo(tiny_bits_back, y, rate_index).of_exact(*posterior),
                                   rel=.01)


def test_side_information_survives_other_kernels(cli, tmp_path):
  (tmp_path / "note").write_bytes(b"\0caption\xff" * 9)
  lines = cli("-V", "compress", "in.png", "--steps", 5, "--side_info", "note",
              model=BITS_BACK).succeeded().out
  assert [line.split(":")[0] for line in lines[5:]] == [
      "Gross rate (bpp)", "Bits got back", "Net rate (bpp)", "SSIMULACRA2"]
  for index, kernels in enumerate(helpers.OTHER_KERNELS):
    helpers.run([helpers.SGA[0], helpers.ROOT / "examples/bb_sga.py", "--model_path", BITS_BACK,
                 "decompress", "in.png.tfci", "--side_info_out", index], tmp_path, **kernels)
    assert (tmp_path / str(index)).read_bytes() == (tmp_path / "note").read_bytes()


def test_an_album_is_smaller_and_returns_every_name(cli, tmp_path):
  helpers.save_photos(tmp_path / "a", 2, 400, 400)
  helpers.save_photos(tmp_path / "b", 1, 400, 300)
  shared = "--input_glob", "?/*.png", "--method", "bb_no_sga"
  cli("pack_album", "album", *shared, model=BITS_BACK).succeeded()
  cli("compress", *shared, "--output_dir", "each", model=BITS_BACK).succeeded()
  cli("unpack_album", "album", "--output_dir", "out", model=BITS_BACK).succeeded()
  assert (tmp_path / "album").stat().st_size < sum(
      path.stat().st_size for path in tmp_path.glob("each/**/*.tfci"))
  for name in ("a/0.png", "1.png", "b/0.png"):
    cli("decompress", f"each/{name}.tfci", "one.png", model=BITS_BACK).succeeded()
    assert helpers.distance(*map(helpers.pixels_of, ("one.png", f"out/{name}.png"))) == 0
  (tmp_path / "out/1.png.png").write_bytes(b"mine")
  cli("unpack_album", "album", "--output_dir", "out", model=BITS_BACK).failed_with("exists")
  assert (tmp_path / "out/1.png.png").read_bytes() == b"mine"


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("method, plain_method", [("bb_sga", "mean_field"), ("bb_plain", "none")])
def test_a_bundled_album_ends_in_a_plain_file(bundled, paper, tmp_path, count, method,
                                              plain_method):
  helpers.save_photos(tmp_path, count, 128, 128)
  paths = {path.name: str(path) for path in sorted(tmp_path.glob("*.png"))}
  model = loading.for_bits_back(bundled)
  album = albums.pack(model, paths, options.Options(method=method, steps=10))
  pictures = dict(albums.unpack(model, album))
  assert list(pictures) == list(paths)
  if count > 1:
    plain = compress(paper, helpers.pixels_of(paths["1.png"]), method=plain_method, steps=10)
    assert read_side_info(model, album) == b"0.png\0\0" + b"1.png\0" + plain
    assert helpers.distance(pictures["1.png"].rgb, decompress(bundled, plain)) == 0


@pytest.mark.parametrize("name", [b"../x", b"/x", b"a/../../x", b"..\\x", b"", b"x\0\0../y"])
def test_an_albums_names_cannot_leave_the_folder(tiny_bits_back, name):
  album, = encode.Encoder.of(tiny_bits_back, options.Options(method="bb_plain"),
                             bits_back_kind=container.Kind.ALBUM).encode(
                               [pictures.Picture(helpers.photo())], name + b"\0")
  with pytest.raises(Error, match="out of the output folder"):
    list(albums.unpack(tiny_bits_back, album.data))


def test_max_pixels_holds_for_every_image_of_an_album(tiny_bits_back, tmp_path):
  paths = {name: helpers.save_photos(tmp_path / name, 1, side, side).replace("*", "0")
           for name, side in (("small", 16), ("large", 64))}
  album = albums.pack(tiny_bits_back, paths, options.Options(method="bb_plain"))
  pictures = albums.unpack(tiny_bits_back, album, max_pixels=16 * 16)
  assert next(pictures)[0] == "small"
  with pytest.raises(Error, match="claims 64x64"):
    next(pictures)


def test_the_integer_backward_pass_is_the_float_gradient(tiny_bits_back):
  y, rate_index = symbols(tiny_bits_back, 300)
  exact = bbvi.Bbvi(tiny_bits_back.decoder)
  mean, _ = exact(y, rate_index, bbvi.Schedule(0))
  mean += tf.random.stateless_uniform(mean.shape, [0, 0], 0, 2 * fixed_point.ONE, tf.int64)
  slope = exact._slope(mean, tf.cast(y, tf.int64), rate_index) - exact._prior_slope(mean,
                                                                                    rate_index)
  z, y = fixed_point.real(mean), tf.cast(y, tf.float32)
  with tf.GradientTape() as tape:
    tape.watch(z)
    y_mean, log_scale = tiny_bits_back._predict(z, y, rate_index, None)
    bits = rates.gaussian_bits(y - y_mean, log_scale)
  expected = tape.gradient(bits, z).numpy()
  error = slope.numpy() / bbvi.GRADIENT_ONE - expected
  assert np.linalg.norm(error) < .25 * np.linalg.norm(expected)


def recorded(data):
  return struct.unpack_from("<HB", container.unseal(data)[1][2])


@pytest.mark.parametrize("chosen, expected", [
    ({}, (100, 40)), ({"preset": "paper"}, (2000, 8)), ({"bbvi_steps": 400}, (400, 19)),
    ({"preset": "paper", "bbvi_steps": 7}, (7, 40)), ({"bbvi_learning_rate": 1}, (100, 255)),
    ({"bbvi_steps": 0, "bbvi_learning_rate": .004}, (0, 1))])
def test_a_file_records_bbvis_settings_and_stays_exact(tiny_bits_back, chosen, expected):
  data = compress(tiny_bits_back, helpers.photo(), steps=0, side_info=b"note" * 50, **chosen)
  assert recorded(data) == expected
  assert read_side_info(tiny_bits_back, data) == b"note" * 50


def test_a_file_cannot_ask_for_more_steps_than_the_paper_takes(tiny_bits_back, monkeypatch):
  header, strings, own = container.unseal(compress(tiny_bits_back, helpers.photo(), steps=0))
  strings[2] = struct.pack("<H", 2001) + strings[2][2:]
  data = bytes(tiny_bits_back.wrap(header.kind, strings, (64, 80), header.rate_index, own))
  monkeypatch.delattr(bbvi.Bbvi, "__call__")
  with pytest.raises(Error, match="bad BBVI settings"):
    read_side_info(tiny_bits_back, data)


def test_bbvis_flags_choose_the_bundled_model_and_go_through_an_album(cli, tmp_path):
  chosen = "--steps=0", "--bbvi_steps=3", "--bbvi_learning_rate=0.5"
  cli("compress", "in.png", *chosen, model=None).succeeded()
  helpers.save_photos(tmp_path / "two", 2)
  cli("pack_album", "album", "--input_glob=two", *chosen, "--annealing_rate=0.1",
      model=None).succeeded()
  assert {recorded((tmp_path / name).read_bytes()) for name in ("in.png.tfci", "album")} == {
      (3, 128)}
  cli("unpack_album", "album", "--output_dir=out", model=None).succeeded()
  assert len(list(tmp_path.glob("out/*.png"))) == 2
