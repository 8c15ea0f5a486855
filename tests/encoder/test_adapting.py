"""Files that turn their colours, and that carry a Wiener filter."""

import dataclasses
import itertools
import pathlib

import helpers
import numpy as np
import pytest
import threadpoolctl
from PIL import Image

from tfc_inference import Error, compress, decompress, options
from tfc_inference.encoder import encode
from tfc_inference.format import container
from tfc_inference.images import pictures
from tfc_inference.models.pyramid import adaptation, adapter, angles, colour_rotation
from tfc_inference.networks import tiles
from tfc_inference.search import windows
from tfc_inference.system import machine
from tfc_inference.tf_runtime import devices

PINNED = (helpers.GOLDEN / "adapted.tfci").read_bytes()
SIZE = 64, 160


def adaptation_of(model, data):
  decoder = model.receiver
  file = decoder.open(data)
  if not (string := file.strings[0][1:]):
    return adapter.Adapter(model, file.size).none
  return adaptation.read(decoder.y_tables.reader(string), decoder.table_index,
                         *decoder.shape_of(file.size))


def tools(model, data):
  found = adaptation_of(model, data)
  return {name for name, is_used in (
      ("rotation", found.whole.any() or found.grid.any()),
      ("filter", found.own.any() or found.crossed.any())) if is_used}


def cost(model, image, data):
  return helpers.cost(image, data, decompress(model, data), .04)


def as_the_manual_says(x, found, unit):
  """The adaptation of docs/file-format.md, a pixel at a time."""
  axes = np.array([[1, 7, -5], [1, -1, 13], [1, -6, -8]]) / np.sqrt([3, 86, 258])
  (height, width, _), own = x.shape, x @ axes
  pairs = [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1),
           (2, 2), (2, -2)]
  c, weights = own.copy(), np.concatenate([found.own[None], found.crossed])
  padded = np.pad(own, [(2, 2), (2, 2), (0, 0)], "reflect")
  for tap, (i, j) in enumerate(pairs + pairs[:4]):
    differences = [np.roll(padded, (s * i, s * j), (0, 1))[2:-2, 2:-2] - own for s in (1, -1)]
    feature = sum(d if tap < 12 else d / (1 + abs(d) / (15 * unit)) for d in differences)
    for shift, colour in itertools.product(range(3), repeat=2):
      c[..., (colour + shift) % 3] += (feature[..., colour] * (1, 3, 3)[colour]
                                       * weights[shift, tap, colour] / 32 / 2 ** found.precision[0])

  def rotation(a):
    cross = np.array([[0, -a[2], a[1]], [a[2], 0, -a[0]], [-a[1], a[0], 0]]) / 2
    return (np.eye(3) - cross) @ np.linalg.inv(np.eye(3) + cross)

  def shares(positions):
    nodes = -(-positions // 8)
    places = np.clip((np.arange(positions) + .5) * nodes / positions - .5, 0, nodes - 1)
    return np.maximum(1 - abs(places[:, None] - np.arange(nodes)), 0)

  c -= np.full(3, 127.5) @ axes
  means, result = c.reshape(height // 16, 16, -1, 16, 3).mean((1, 3)), np.empty_like(c)
  local = np.einsum("ri,kij,cj->rck", shares(height // 16), found.grid / 12, shares(width // 16))
  for row, column in np.ndindex(height, width):
    (r, down), (s, right) = divmod(row + .5, 16), divmod(column + .5, 16)
    r, s = int(r), int(s)
    mean = sum(a * b * means[max(i - 1, 0):i + 1, max(j - 1, 0):j + 1].mean((0, 1))
               for i, a in ((r, 1 - down / 16), (r + 1, down / 16))
               for j, b in ((s, 1 - right / 16), (s + 1, right / 16)))
    result[row, column] = mean + (c[row, column] - mean) @ rotation(local[r, s])
  return result @ rotation(found.whole / 64) @ axes.T + 127.5


def test_the_pinned_file_uses_every_field_as_the_manual_says(tiny_grown):
  found, decoder = adaptation_of(tiny_grown, PINNED), tiny_grown.receiver
  assert all(map(np.any, found)) and found.grid.shape == (3, 1, 2)
  file = decoder.open(PINNED)
  plain = decoder.synthesize(decoder.decode_latents(file.strings, SIZE, file.rate_index),
                             file.rate_index)[0]
  expected = as_the_manual_says(plain, found, decoder.float_ops(file.rate_index).row("unit"))
  for each in (decoder, helpers.numpy_decoder(tiny_grown), tiny_grown.decoder):
    assert np.abs(each.read(PINNED)[0] - expected.clip(0, 255)).max() < .51


def test_tiles_leave_no_seam(tiny_grown, monkeypatch):
  image, own = helpers.tinted(200, 275), adapter.Adapter(tiny_grown, (200, 275))
  random = np.random.default_rng(0)
  strong = adaptation.Adaptation(*(random.integers(4, size=each.shape, dtype=np.int32)
                                   for each in own.none))
  data = bytes(own.with_adaptation(tiny_grown.receiver.open(compress(tiny_grown, image, steps=0)),
                                   strong))
  field = strong.field(*own.shape)
  whole, back = decompress(tiny_grown, data), adapter.rotated_back(image[None], field)
  assert np.abs(colour_rotation.rotate(back, field)[0, :200, :275] - image).max() < .5
  monkeypatch.setattr(tiles, "SIDE", 128)
  assert helpers.mse(helpers.numpy_decoder(tiny_grown).read(data)[0], whole) < 1e-3
  np.testing.assert_allclose(adapter.rotated_back(image[None], field), back, atol=.01)


def test_padding_changes_no_turned_pixel():
  random = np.random.default_rng(0)
  pixels = np.float32(random.uniform(0, 255, (1, 80, 64, 3)))
  field = colour_rotation.field(np.float32([.1, .2, .3]), np.float32([[[.3]], [[-.4]], [[.2]]]), 5,
                                4)
  mask = np.pad(np.ones([1, 3, 3, 1], np.float32), [(0, 0), (0, 2), (0, 1), (0, 0)])
  np.testing.assert_allclose(colour_rotation.rotate(pixels, field, mask)[:, :48, :48],
                             colour_rotation.rotate(pixels[:, :48, :48], field[:, :3, :3]),
                             atol=.01)


def test_the_angles_of_a_known_turn_are_found():
  random, truth = np.random.default_rng(0), np.float32([.3, -.2, .25])
  values = np.float32(random.laplace(size=(4, 4, 48, 3)) * [200, 40, 4])
  np.testing.assert_allclose(angles.of_whole(values @ colour_rotation.rotations(-truth), 10.),
                             truth,
                             atol=.02)


def test_the_weights_of_a_known_filter_are_found(tiny_grown):
  own, random = adapter.Adapter(tiny_grown, (48, 400)), np.random.default_rng(0)
  truth = own.none._replace(own=own.none.own.copy(), crossed=own.none.crossed.copy())
  truth.own[0, 0], truth.own[13, 1], truth.crossed[1, 5, 2] = 3, -2, 1
  pixels, unit = np.float32(random.normal(128, 20, (1, 48, 400, 3))), np.float32(1)
  errors = truth.apply(pixels, None, unit) - pixels

  def found(price):
    return adapter.best_filter(
        adapter.least_squares(pixels, errors, np.full([48, 400], price), adaptation.WIENER_LIMIT),
        own._bits, own.none)

  assert all(map(np.array_equal, found(.01), truth))
  assert found(1e-6) is None


def test_bands_give_the_filter_of_the_whole_picture(tiny_grown, monkeypatch):
  image, seen = helpers.tinted(300, 100), []
  own, rate_index = adapter.Adapter(tiny_grown, (300, 100)), tiny_grown.rate_index(.04)
  random = np.random.default_rng(0)
  grid = random.integers(-4, 5, own.none.grid.shape, np.int32)
  own = dataclasses.replace(own, rotation=own.none._replace(grid=grid))
  blocks = own.blocks(tiny_grown.analyze(image[None], rate_index), rate_index)
  prices = random.uniform(size=(300, 100))
  monkeypatch.setattr(adapter, "best_filter", lambda given, *_: seen.append(given))
  for side in (1024, 64):
    monkeypatch.setattr(tiles, "SIDE", side)
    own.with_filter(blocks, image, prices, rate_index)
  for whole, banded in zip(*seen, strict=True):
    np.testing.assert_allclose(banded, whole, atol=1e-4 * np.abs(whole).max())


def test_a_large_picture_spares_memory_and_costs_the_same(tiny_grown, monkeypatch):
  image, events = helpers.tinted(200, 275), []
  usual = cost(tiny_grown, image, compress(tiny_grown, image, quality=6))
  cover = windows.cover
  monkeypatch.setattr(windows, "cover", lambda *given: events.append(given[-1]) or cover(*given))
  monkeypatch.setattr(machine, "release_memory", lambda: events.append("released"))
  monkeypatch.setattr(devices, "_LEAN_TILE", 192)
  monkeypatch.setattr(tiles, "LARGE", 200 * 275)
  data = compress(tiny_grown, image, quality=6)
  assert set(events) == {192, "released"}
  assert cost(tiny_grown, image, data) == pytest.approx(usual, rel=.005)


def test_the_fits_are_the_same_on_any_number_of_cores(tiny_grown, monkeypatch):
  blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
  if not blas.info():
    pytest.skip("this BLAS has no setting for its threads")
  seen, best = [], adapter.best_filter

  def counts():
    return {library["num_threads"] for library in blas.info()}

  monkeypatch.setattr(adapter, "best_filter", lambda given, *rest: (
      seen.append((counts(), *(each.tobytes() for each in given))) or best(given, *rest)))
  for count in (1, 3):
    with blas.limit(limits=count):
      compress(tiny_grown, helpers.tinted(200, 275), quality=6, steps=2)
      assert counts() == {count}
  assert seen[:len(seen) // 2] == seen[len(seen) // 2:]
  assert seen[-1][0] == {1}


def test_each_tool_lowers_the_cost(tiny_grown, monkeypatch):
  image, costs = helpers.tinted(), []
  for name, expected in (("with_filter", {"rotation", "filter"}), ("adapted", {"rotation"}),
                         ("", set())):
    data = compress(tiny_grown, image, quality=6)
    assert tools(tiny_grown, data) == expected
    costs.append(cost(tiny_grown, image, data))
    if name:
      monkeypatch.setattr(adapter.Adapter, name, lambda *_: None)
  assert costs[0] < .995 * costs[1] < .95 * costs[2]


def test_a_tool_that_does_harm_is_left_out(tiny_grown, monkeypatch):
  monkeypatch.setattr(adapter.Adapter, "adapted", lambda self, *_: dataclasses.replace(
      self, rotation=self.none._replace(whole=np.int32([0, 50, 50]))))
  monkeypatch.setattr(adapter.Adapter, "with_filter",
                      lambda self, *_: self.none._replace(own=self.none.own + 9))
  assert not tools(tiny_grown, compress(tiny_grown, helpers.photo(), steps=5))


@pytest.mark.parametrize("chosen", [
    {"method": "sga", "steps": 60}, {"metric": "perceptual"}, {"target_bpp": 1.},
    {"target_psnr": 41}, {"importance": np.tri(*SIZE, 60, np.uint8) * 200 + 50}],
                         ids=lambda chosen: next(iter(chosen)))
def test_other_searches_turn_colours_too(tiny_grown, chosen):
  image = helpers.tinted()
  data = compress(tiny_grown, image, **chosen)
  psnr = helpers.psnr(image, decompress(tiny_grown, data))
  assert "rotation" in tools(tiny_grown, data) and psnr >= chosen.get("target_psnr", 28)
  assert 8 * len(data) / image[..., 0].size <= chosen.get("target_bpp", 2)


@pytest.mark.parametrize("mode, used", [("L", "filter"), ("LA", "filter"), ("RGBA", "rotation")])
def test_gray_and_alpha_come_back(tiny_grown, mode, used):
  image = Image.fromarray(helpers.tinted()).convert(mode)
  if "A" in mode:
    image.putalpha(Image.fromarray(np.tri(*SIZE, 120, np.uint8) * 255))
  data = compress(tiny_grown, pixels := np.atleast_3d(image), quality=6)
  decoded, is_seen = np.atleast_3d(decompress(tiny_grown, data)), np.tri(*SIZE, 120, bool)
  assert used in tools(tiny_grown, data) and helpers.psnr(pixels[is_seen], decoded[is_seen]) > 33
  assert "A" not in mode or np.array_equal(decoded[..., -1], pixels[..., -1])


@pytest.mark.parametrize("changes", [{"tile_side": 128}, {"xla": True}], ids=str)
def test_a_batch_gets_the_gain_of_each_picture_alone(tiny_grown, changes):
  images = [helpers.tinted(), helpers.photo(*SIZE)[..., [1, 1, 1]]]
  how = dataclasses.replace(devices.DeviceConfig(), **changes)
  files = encode.Encoder(tiny_grown, options.Options(quality=6, steps=10), how).encode(
      list(map(pictures.Picture, images)))
  assert ["rotation" in tools(tiny_grown, file.data) for file in files] == [True, False]
  for image, file in zip(images, files, strict=True):
    alone = compress(tiny_grown, image, quality=6, steps=10)
    assert cost(tiny_grown, image, file.data) < 1.02 * cost(tiny_grown, image, alone)


@pytest.mark.parametrize("size", [(1, 1), (5, 130)])
def test_a_small_picture_decodes(tiny_grown, size):
  image = helpers.tinted(*size)
  assert decompress(tiny_grown, compress(tiny_grown, image, steps=3)).shape == image.shape


def test_inspect_shows_the_file_that_compress_writes(cli, tiny_grown):
  Image.fromarray(helpers.tinted()).save("in.png")
  for command in (["inspect", "in.png", "--output_dir", "out"], ["compress", "in.png"]):
    cli(*command, "--quality", 6, model=helpers.TINY_GROWN).succeeded()
  data = pathlib.Path("out/refined.tfci").read_bytes()
  assert data == pathlib.Path("in.png.tfci").read_bytes() and len(tools(tiny_grown, data)) == 2


def forged(model, first):
  header, (_, symbols), extras = container.unseal(PINNED)
  return bytes(model.wrap(container.Kind.PLAIN, [first, symbols], SIZE, header.rate_index, extras))


@pytest.mark.parametrize("part, place, value", [
    (0, 0, 256), (0, 3, -1), (0, 3, 4), (0, 4, 16), (0, 6, -1), (1, 0, -256), (2, 5, 30000),
    (3, 0, 256)])
def test_a_field_out_of_range_gets_one_line(cli, tiny_grown, part, place, value):
  parts = adapter.Adapter(tiny_grown, SIZE).none.parts(tiny_grown.receiver.table_index, [5] * 3)

  def file():
    string = tiny_grown.decoder.y_tables.encode_parts(parts).numpy()
    return forged(tiny_grown, container.unseal(PINNED)[1][0][:1] + string)

  decompress(tiny_grown, file())
  parts[part][0].flat[place] = value
  pathlib.Path("a.tfci").write_bytes(file())
  cli("decompress", "a.tfci", model=helpers.TINY_GROWN).failed_with("damaged")
  with pytest.raises(Error, match="damaged"):
    tiny_grown.decoder.read(file())


def test_the_string_must_end_with_its_fields(tiny_grown):
  first = container.unseal(PINNED)[1][0]
  for bad, decoder in itertools.product((b"", first + b"\1\2\3\4"),
                                        (tiny_grown.receiver, tiny_grown.decoder)):
    with pytest.raises(Error, match="damaged"):
      decoder.read(forged(tiny_grown, bad))


def test_an_earlier_pyramid_neither_writes_nor_reads_one(tiny_pyramid):
  data = compress(tiny_pyramid, helpers.tinted(), steps=3)
  header, (first, symbols), _ = container.unseal(data)
  assert len(first) == 1
  with pytest.raises(Error, match="damaged"):
    decompress(tiny_pyramid, bytes(tiny_pyramid.wrap(
        container.Kind.PLAIN, [first + b"\1", symbols], SIZE, header.rate_index, b"")))
