"""Kept metadata is whole, and says nothing that is no longer true."""

import io
import struct
from xml.etree import ElementTree

import helpers
import numpy as np
import pytest
from crafted import png_of, with_segment
from PIL import ExifTags, Image
from shown import RGB

from tfc_inference.images import formats, image_files, metadata, pictures

Tag, GPS = ExifTags.Base, ExifTags.GPS
PHOTO = Image.fromarray(RGB)
NAMES = ["a.png", "a.jpg", "a.webp", "a.avif", "a.tif", "a.heic", "a.jxl"]
SPHERE = b'GPano:ProjectionType="equirectangular"'


def packet(attributes=b"", elements=b""):
  spaces = b" ".join(b'xmlns:%s="urn:%s"' % (name, name) for name in (
      b"GPano GCamera GDepth hdrgm Container Item tiff exif xmp xmpGImg".split()))
  return (b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/'
          b'22-rdf-syntax-ns#"><rdf:Description rdf:about="" %s %s>%s</rdf:Description></rdf:RDF>'
          b"</x:xmpmeta>" % (spaces, attributes, elements))


def exif_of(tags):
  exif = Image.Exif()
  exif.update(tags)
  return exif.tobytes()[6:]


def kept(data):
  picture, losses = image_files.decode(data, keep_metadata=True, allow_loss=False)
  assert losses == []
  return picture


@pytest.mark.parametrize("name", NAMES)
def test_a_turned_panorama_keeps_its_tags_and_is_turned_once(name):
  exif = b"Exif\0\0" + exif_of({Tag.Orientation: 6, Tag.Copyright: "Ada"})
  picture = kept(helpers.encoded(PHOTO, "JPEG", exif=exif,
                                 xmp=packet(SPHERE + b' tiff:Orientation="6"')))
  data, losses = formats.encode(picture, name)
  written = kept(data)
  assert "data" not in "".join(losses) and SPHERE in data and b"Ada" in written.metadata.exif
  assert written.orientation == metadata.orientation_of(written.metadata) == 1
  assert helpers.psnr(written.pixels, np.rot90(RGB, -1)) > 30


@pytest.mark.parametrize("name", NAMES)
def test_large_metadata_is_written_whole(name):
  notes, depth = b"n" * 150_000, b"d" * 150_000
  picture = pictures.Picture(RGB, metadata=pictures.Metadata(
      exif_of({ExifTags.IFD.Exif: {Tag.MakerNote: notes}}),
      packet(SPHERE + b' GDepth:Data="%s"' % depth)))
  data, losses = formats.encode(picture, name)
  written = kept(data).metadata
  assert "data" not in "".join(losses) and notes in written.exif and depth in written.xmp
  ElementTree.fromstring(written.xmp)
  if name == "a.jpg":  # Pillow, like many viewers, reads only the main packet.
    image = Image.open(io.BytesIO(data))
    assert SPHERE in image.info["xmp"] and notes in image.info["exif"]


def test_metadata_that_a_format_cannot_take_is_named():
  found = pictures.Metadata(exif_of({Tag.Make: "A"}), b"<" * 70_000)
  picture = pictures.Picture(RGB, metadata=found)
  data, losses = formats.encode(picture, "a.jpg")
  assert "XMP" in losses[0] and Image.open(io.BytesIO(data)).getexif()[Tag.Make] == "A"


@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize("tags", [(Tag.JpegIFOffset, Tag.JpegIFByteCount),
                                  (Tag.StripOffsets, Tag.StripByteCounts)])
@pytest.mark.parametrize("after", [b"", b"notes"])
def test_no_thumbnail_is_kept(orientation, tags, after):
  thumbnail = b"\xff\xd8what was cropped away"
  exif = struct.pack("<4sIH HHII I H HHII HHII I", b"II*\0", 8, 1, Tag.Orientation, 3, 1,
                     orientation, 26, 2, tags[0], 4, 1, 56, tags[1], 4, 1, len(thumbnail), 0)
  found = kept(png_of(RGB, eXIf=exif + thumbnail + after)).metadata.exif
  assert b"cropped" not in found and not metadata.TagDirectory(found).next_start
  assert found[56 + len(thumbnail):] == after


def test_xmp_points_to_nothing_that_is_gone():
  xmp = packet(SPHERE + b' GCamera:MotionPhoto="1" GCamera:MicroVideoOffset="9" hdrgm:Version="1"',
               b'<Container:Directory><rdf:Seq><rdf:li Item:Length="9"/></rdf:Seq>'
               b"</Container:Directory><xmp:Thumbnails><xmpGImg:image>AA</xmpGImg:image>"
               b"</xmp:Thumbnails>")
  assert kept(helpers.encoded(PHOTO, "JPEG", xmp=xmp)).metadata.xmp == packet(SPHERE)


@pytest.mark.parametrize("xmp", [b"", packet(SPHERE)])
def test_png_text_and_iptc_become_xmp(xmp):
  text = "© Ada <&> Co"
  iptc = b"\x1c\2\x74" + struct.pack(">H", len(text.encode())) + text.encode()
  resource = b"Photoshop 3.0\0008BIM\4\4\0\0" + struct.pack(">I", len(iptc)) + iptc
  for data in (with_segment(helpers.encoded(PHOTO, "JPEG", xmp=xmp), 0xed, resource),
               png_of(RGB, tEXt=b"Copyright\0\1" + text.encode("latin-1"),
                      iTXt=b"XML:com.adobe.xmp" + bytes(5) + xmp)):
    found = kept(data).metadata.xmp
    assert ElementTree.fromstring(found).findtext(".//{*}rights/{*}Alt/{*}li") == text
    assert (SPHERE in found) == bool(xmp)


def test_the_shape_of_the_pixels_is_kept():
  picture = kept(png_of(RGB, pHYs=struct.pack(">IIB", 1, 2, 0)))
  assert picture.metadata.dpi == (36, 72)


@pytest.mark.parametrize("position, xmp, expected", [
    ({GPS.GPSLatitude: (48., 8., 0.)}, b"", True), ({GPS.GPSVersionID: b"\2\2\0\0"}, b"", False),
    ({GPS.GPSLatitude: (0., 0., 0.)}, b"", False), ({}, b'exif:GPSLatitude="48,8.1N"', True),
    ({}, b"<exif:GPSLongitude>0,7.5W<", True), ({}, b'drone-dji:GpsLatitude="-33.8"', True),
    ({}, SPHERE, False)])
def test_a_position_is_found(position, xmp, expected):
  exif = exif_of({ExifTags.IFD.GPSInfo: position}) if position else b""
  assert metadata.has_gps(pictures.Metadata(exif, xmp)) is expected
