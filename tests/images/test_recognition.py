import helpers
import pytest
from PIL import Image

from tfc_inference.images import opening

PHOTO = Image.fromarray(helpers.photo(24, 32))


def ftyp(major, *others):
  return bytes([0, 0, 0, 16 + 4 * len(others)]) + b"ftyp" + major + bytes(4) + b"".join(others)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "GIF", "WEBP", "TIFF", "JPEG2000", "BMP", "PPM",
                                  "QOI", "DDS", "ICO", "SGI", "PCX", "AVIF"])
def test_a_picture_needs_no_suffix(kind):
  assert opening.is_picture(helpers.encoded(PHOTO, kind)[:4096], "scan 1")


@pytest.mark.parametrize("head, name", [
    (b"", "empty.JPG"), (b"<html>", "trip/a.png"), (bytes(99), "a.nef"), (b"\xff\x0a\x41", "a"),
    (ftyp(b"heic", b"mif1"), "a"), (ftyp(b"crx ") + b"..CNCVCanonCR3_001", "a"),
    (b"IIU\0\x18\0\0\0", "a.raw"), (b"\x76\x2f\x31\x01", "a")])
def test_a_picture_may_be_damaged_or_unreadable(head, name):
  assert opening.is_picture(head, name)


@pytest.mark.parametrize("head, name", [
    (b"<?xpacket", "a.jpg.xmp"), (b"{}", "a.jpg.json"), (b"", "empty"), (b"%PDF-1.7", "a.pdf"),
    (b"BMW, and other cars to sell", "a.txt"), (b"P1 is the first priority", "notes"),
    (ftyp(b"isom", b"mp41") + b"heic", "a.mp4"), (ftyp(b"qt  "), "IMG_1.MOV"),
    (b"\0\0\1\xb3", "a.mpg"), (b"RIFF\0\0\0\0AVI ", "a.avi"), (b"\x89HDF\r\n\x1a\n", "a.h5"),
    (b"\0\x05\x16\x07\0\2\0\0Mac OS X", "._a.jpg"), (b"\0\0\0\1Bud1", ".DS_Store"),
    (b"<svg>", "a.svg"), (b"\0\0\1\0ftypisom" + bytes(300), "a.mp4")])
def test_other_files_are_left_alone(head, name):
  assert not opening.is_picture(head, name)


def test_compressed_files_are_no_pictures():
  paths = list((helpers.ROOT / "tests/golden").rglob("*.tfci"))
  assert paths
  assert not any(opening.is_picture(path.read_bytes()[:4096], "a.png.tfci") for path in paths)
