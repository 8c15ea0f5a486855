"""The script and the viewer, in a real Chromium."""

import base64
import collections
import dataclasses
import hashlib
import io
import os
import zlib

import chromium
import crafted
import fuzzing
import helpers
import numpy as np
import pyramid_files
import pytest
from PIL import Image
from pyramid_files import PINNED, made_up, random_grain, reference, with_grain

from tfc_inference import Error
from tfc_inference.cli import info
from tfc_inference.format import container, extras, planes, webp
from tfc_inference.format.container import Kind
from tfc_inference.images import image_files, pictures
from tfc_inference.models import loading
from tfc_inference.viewer import site

# CI sets the variable, so that there a missing browser is a failure.
pytestmark = pytest.mark.skipif(not (chromium.PATH or os.environ.get("NEEDS_CHROMIUM")),
                                reason="there is no Chromium on the PATH")
ODD_NAME = "<img src=x onerror=\"document.title='run'\"> & #?%2f \u00e9.tfci"
AS_PNG = """async (data, options) => {
  try {
    const reader = new FileReader();
    reader.readAsDataURL(await tfci.toPng(data, options));
    await new Promise((resolve) => reader.onload = resolve);
    return {png: reader.result.split(",")[1]};
  } catch (error) {
    return {error: error.message};
  }
}"""
FETCHES = collections.Counter()


def counted(path, make):
  return lambda: FETCHES.update([path]) or make()


@pytest.fixture(scope="module")
def address():
  """Of a site with three files, the weights of all pinned ones, and those under their names."""
  shown = site.Site(loading.Resolver(helpers.TINY_GROWN), None)
  golden = str(helpers.GOLDEN)
  shown.add(site.Item(ODD_NAME, f"{golden}/adapted.tfci", f"{golden}/adapted.png"), info.facts)
  shown.add(site.Item("paper.tfci", f"{golden}/photo-1.tfci"), lambda _: [ODD_NAME])
  shown.add_failure(site.Item("bad.tfci", ""), Error(ODD_NAME))
  others = site.Site(loading.Resolver(helpers.TINY_PYRAMID), None)
  for name in ("pyramid", "pyramid-1", "pyramid-2"):
    others.add(site.Item(name, f"{golden}/{name}.tfci"), info.facts)
  contents = others.contents | shown.contents | {
      f"{name}.tfci": lambda data=data: data for name, data in PINNED.items()}
  contents["cut.tfci"] = lambda: PINNED["pyramid-2"][:-40]
  contents["page.html"] = lambda: b"""<!doctype html><script src="tfci/tfci.js"></script>
      <body style="margin: 0"><img id="first" src="pyramid.tfci?v=1">"""
  with chromium.serving({path: counted(path, make) for path, make in contents.items()}) as url:
    yield url


@pytest.fixture(scope="module")
def tab():
  with chromium.browser() as page:
    yield page


@pytest.fixture
def page(tab, address):
  """It stays open from test to test, and so keeps its workers."""
  if tab.call("() => location.href") != address + "page.html":
    FETCHES.clear()
    tab.open(address + "page.html")
  return tab


def in_browser(page, data, **options):
  """The picture, or the error's message."""
  result = page.call(AS_PNG, bytes(data), options)
  return result.get("error") or image_files.decode(base64.b64decode(result["png"]),
                                                   lossless=True)[0]


def in_python(name, data):
  return extras.restore(*reference(name).read(bytes(data)))


def on_white(picture):
  image = Image.fromarray(picture.to_8_bits().to_array()).convert("RGBA")
  return np.asarray(Image.alpha_composite(Image.new("RGBA", image.size, "white"), image))[..., :3]


def add_image(page, source, **properties):
  page.call("""(properties) => document.body.replaceChildren(
      Object.assign(new Image(), properties))""", {"id": "image", **properties, "src": source})


def test_a_script_tag_is_enough(page):
  page.wait_for("first.naturalWidth")
  assert page.call("() => [first.height, first.width]") == list(
      in_python("pyramid", PINNED["pyramid"]).size)


@pytest.mark.parametrize("name", PINNED)
def test_an_image_shows_pythons_pixels(page, name):
  expected = on_white(in_python(name, PINNED[name]))
  add_image(page, f"{name}.tfci")
  page.wait_for("image.naturalWidth || image.dataset.tfciError")
  page.call("() => image.decode()")
  shown = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
  assert helpers.distance(shown[:len(expected), :expected.shape[1]], expected) <= 1


@pytest.mark.parametrize("name", [name for name in PINNED if name not in ("exact", "lossless")])
def test_its_png_has_pythons_channels(page, name):
  """Those two have alpha inside their PNG or WebP, and a canvas keeps no colour that is hidden."""
  ours, theirs = in_browser(page, PINNED[name]), in_python(name, PINNED[name])
  assert helpers.distance(ours.pixels, theirs.pixels) <= (name in pyramid_files.WITH_LATENTS)


def test_each_download_is_made_once(page):
  assert page.call("""async () => (await Promise.all([1, 2, 3, 4].map(
      () => tfci.decode("pyramid-2.tfci")))).every((bitmap) => bitmap instanceof ImageBitmap)""")
  assert {count for path, count in FETCHES.items() if path.endswith((".wasm", ".weights"))} == {1}


@pytest.mark.parametrize("name", pyramid_files.WITH_LATENTS)
def test_the_symbols_are_numpys(page, name):
  file = reference(name).open(PINNED[name])
  y = reference(name).decode_latents(file.strings, file.size, file.rate_index)
  assert page.digest_of_symbols(PINNED[name]) == hashlib.sha256(y.tobytes()).digest()


def test_an_image_of_several_tiles(page):
  _, file = made_up(reference("adapted"), (40, 1100), has_details=True, adapts=True)
  file = with_grain(file, random_grain(*file.size, 5).to_record())
  assert helpers.distance(in_browser(page, file).pixels, in_python("adapted", file).pixels) <= 1


def test_bad_grain_is_refused(page):
  file, screen = (reference(name).open(PINNED[name]) for name in ("grain", "screen"))
  record = random_grain(*file.size).to_record()
  for bad in (record + b"\0", record[:-1], b"\3" + record[1:], b"\5" + record[1:],
              record[:1] + zlib.compress(bytes(10 ** 7))):
    assert "bad grain" in in_browser(page, with_grain(file, bad))
  assert "bad grain" in in_browser(page, with_grain(screen, random_grain(*screen.size).to_record()))


def lossless(pixels, records=(), annex=()):
  own = container.join_extras(*(container.encode_records(dict(each)) for each in (records, annex)))
  kind, string = ((Kind.LOSSLESS_16, planes.encode_16_bits(pixels)) if pixels.itemsize > 1
                  else (Kind.SCREEN, webp.encode(pixels)))
  return reference("pyramid").wrap(kind, [string], pixels.shape[:2], 0, own)


def noisy_ramp(shape, dtype):
  """Its noise makes LZMA2 store some chunks, and pack others."""
  values = np.indices(shape).sum(0).astype(dtype)
  values[:len(values) // 2] = np.random.default_rng(0).integers(
      np.iinfo(dtype).max, size=values[:len(values) // 2].shape)
  return values


@pytest.mark.parametrize("make", [
    lambda: lossless(helpers.photo(), {"gray": b""}),
    lambda: lossless(helpers.photo(), annex={"gry3": b"", "next": b"of a later release"}),
    *(lambda order=order: lossless(helpers.photo(), {
        "gray": b"", "alph": bytes([order]) + planes.encode_alpha(noisy_ramp((64, 80), "u1"))[1:]})
      for order in range(3)),
    lambda: lossless(np.zeros((400, 500, 3), np.uint8),
                     {"alph": planes.encode_alpha(noisy_ramp((400, 500), "u1"))}),
    *(lambda channels=channels: lossless(noisy_ramp((9, 7, channels), "u2"))
      for channels in (1, 2, 3, 4))])
def test_extras_are_exact(page, make):
  file = make()
  np.testing.assert_array_equal(in_browser(page, file).pixels, in_python("pyramid", file).pixels)


def test_checksums_of_every_length_match(page):
  """Each range of lengths has a hash of its own."""
  base = lossless(np.zeros((1, 1, 3), np.uint8))
  files = [dataclasses.replace(base, extras=container.join_extras(b"", annex)) for annex in (
      container.encode_records({"next": bytes(range(n))}) for n in (0, 5, 6, 21, 22, 53, 54, 200))]
  assert [in_browser(page, file).size for file in files] == [(1, 1)] * len(files)


def test_the_colour_profile_is_applied(page):
  picture = pictures.Picture(np.full((8, 8, 3), [255, 0, 0], np.uint8), {"iCCP": crafted.SWAPPED})
  file = dataclasses.replace(lossless(picture.pixels), extras=extras.describe(picture))
  shown = page.call("""async (data) => {
    const context = new OffscreenCanvas(8, 8).getContext("2d");
    context.drawImage(await tfci.decode(data), 0, 0);
    return [...context.getImageData(0, 0, 1, 1).data];
  }""", bytes(file))
  np.testing.assert_allclose(shown, [0, 255, 0, 255], atol=3)


def test_a_cut_file_gets_an_error_and_the_page_lives_on(page):
  page.call("""() => addEventListener("tfci-error", (e) => window.told = e.detail.message)""")
  add_image(page, "cut.tfci")
  assert "cut short" in page.wait_for("window.told") == page.call("() => image.dataset.tfciError")
  page.call("""() => image.src = "pyramid.tfci" """)
  assert page.wait_for("image.naturalWidth && !image.dataset.tfciError")


def test_a_lazy_image_waits_until_it_is_near(page):
  before = FETCHES["screen.tfci"]
  add_image(page, "screen.tfci", loading="lazy", style="margin-top: 50000px")
  page.call("() => tfci.decode('pyramid.tfci').then(() => {})")
  assert FETCHES["screen.tfci"] == before
  page.call("() => image.scrollIntoView()")
  assert page.wait_for("image.naturalWidth")
  page.call("() => scrollTo(0, 0)")


def test_each_refusal_has_its_cause(page):
  large = PINNED["pyramid"]
  for field in (2, 3):
    large = fuzzing.resealed(large, field, (8000).to_bytes(8, "little"))
  assert "8000x8000 pixels, and the limit is 50000000" in in_browser(page, large)
  assert "the limit is 100" in in_browser(page, PINNED["pyramid"], maxPixels=100)
  assert "lost its place" in in_browser(page, large, maxPixels=1e8)
  assert "not from a pyramid" in in_browser(page, (helpers.GOLDEN / "photo-1.tfci").read_bytes())
  assert "00000007.weights" in in_browser(page, fuzzing.resealed(PINNED["pyramid"], 1, b"\7"))
  assert "not a .tfci file" in in_browser(page, b"") and ".tfci" in in_browser(page, b"\x89PNG")


@pytest.mark.parametrize("name", ["adapted", "mixed", "lossy-alpha", "lossless-16"])
def test_it_takes_the_changed_files_that_python_takes(page, name):
  random = np.random.default_rng(0)
  for round in range(12):
    data = bytearray(PINNED[name])
    if round % 4:  # A string or the extras, under right checksums.
      part = 6 + round % (len(container.unseal(PINNED[name])[1]) + 1)
      data = fuzzing.resealed(PINNED[name], part, random.bytes(4))
    else:
      data[random.integers(len(data))] ^= 1 << random.integers(8)
    try:
      is_whole = bool(in_python(name, data))
    except Error:
      is_whole = False
    assert isinstance(in_browser(page, data), pictures.Picture) == is_whole, round


def test_the_gallery_shows_previews_and_names_stay_text(tab, address):
  tab.open(address, width=360)
  tab.wait_for("document.querySelectorAll('.preview > *').length == 3")
  assert tab.call("() => [...document.querySelectorAll('.preview > *')].map((e) => e.tagName)") == [
      "CANVAS", "CANVAS", "P"]
  assert tab.call("() => cards.textContent").count(ODD_NAME) == 2
  assert tab.call("() => [cards.querySelectorAll('img').length, document.title, "
                  "document.documentElement.scrollWidth <= innerWidth]") == [0, "Pictures", True]


def test_a_picture_opens_with_its_facts_a_zoom_and_a_slider(tab, address):
  def press(key):
    tab.send("Input.dispatchKeyEvent", type="keyDown", key=key)

  widths = "() => [decoded.width, original.width, comparison.clientWidth]"
  tab.open(address + "?#1")
  tab.wait_for("!slider.hidden")
  assert "160x64 pixels" in tab.call("() => facts.textContent")
  assert tab.call(widths) == [160, 160, 500]
  press("+")
  press("+")
  tab.call("() => { split.value = 20; split.dispatchEvent(new Event('input')); }")
  assert tab.call(widths) == [320, 320, 200]
  press("ArrowRight")
  tab.wait_for("decoded.naturalWidth == 90 && slider.hidden")
  assert tab.call("() => facts.textContent") == ODD_NAME
  press("Escape")
  assert tab.wait_for("detail.hidden && !gallery.hidden")
