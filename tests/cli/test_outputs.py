"""What the commands write, and what they refuse to replace."""

import io
import os
import pathlib
import shutil
import sys
import threading

import crafted
import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import ExifTags, Image

from tfc_inference import Error, api, compress, decompress, options
from tfc_inference.cli import flags
from tfc_inference.format import container, extras
from tfc_inference.images import formats, image_files, pictures
from tfc_inference.system import files, finding
from tfc_inference.tf_runtime import packing, tfc

QUICK = "--steps", 0
RGB = helpers.photo(24, 32)
Tag = ExifTags.Base
XMP = '<x:xmpmeta tiff:Orientation="6">Zoë</x:xmpmeta>'.encode()


def contents(folder="."):
  return {path: path.read_bytes() for path in pathlib.Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("victim, arguments", [
    ("b.png", ["compress", "in.png", "b.png"]),
    ("b.tfci", ["compress", "in.png", "b.tfci"]),
    ("b.jpg", ["decompress", "a.tfci", "b.jpg"]),
    ("b.png", ["pack_album", "b.png", "--input_glob", "in.png"]),
    ("report.csv", ["compress", "--input_glob", "in.png", "--output_dir", "."]),
    ("report.csv", ["decompress", "--input_glob", "a.tfci", "--output_dir", "."]),
    ("report.csv", ["beam", "--input_glob", "in.png", "--output_dir", "."]),
    ("results.csv", ["evaluate", "--input_glob", "in.png", "--output_dir", ".", "--methods=jpeg"])])
def test_a_file_of_another_kind_is_not_replaced(cli, victim, arguments):
  shutil.copy(helpers.GOLDEN / "bits-back.tfci", "a.tfci")
  shutil.copy("in.png", victim)
  before = contents()
  cli(*arguments, model=helpers.TINY_BITS_BACK).failed_with(victim, "PNG", "--force")
  assert contents() == before


def test_side_information_replaces_only_its_own_kind(cli, monkeypatch):
  monkeypatch.setattr(api, "read_side_info", lambda model, data: b"A caption.")
  shutil.copy(helpers.GOLDEN / "plain.tfci", "a")
  files.write("caption", b"An earlier one.")
  before = contents()
  cli("decompress", "a", "--side_info_out", "in.png").failed_with("in.png", "PNG", "--force")
  assert contents() == before
  cli("decompress", "a", "--side_info_out", "caption").succeeded()
  assert files.read("caption") == b"A caption."


def test_an_expanded_pattern_is_pointed_to_the_batch_form(cli):
  shutil.copy("in.png", "b.png")
  for name in ("a.tfci", "b.tfci"):
    shutil.copy(helpers.GOLDEN / "plain.tfci", name)
  before = contents()
  cli("compress", "b.png", "in.png").failed_with('--input_glob "*.png"')
  cli("compress", "b.png", "in.png", "c.png").failed_with('--input_glob "*.png"')
  cli("decompress", "a.tfci", "b.tfci").failed_with('--input_glob "*.tfci"')
  cli("decompress", "a.tfci", "a.tfci", "--force").failed_with("an input")
  assert contents() == before


def test_an_earlier_output_or_a_forced_one_is_replaced(cli):
  pathlib.Path("notes").write_text("mine")
  pathlib.Path("empty").touch()
  shutil.copy(helpers.GOLDEN / "plain.tfci", "earlier")
  cli("compress", "in.png", "notes", *QUICK).failed_with("a text file")
  for arguments in (["notes", "--force"], ["empty"], ["earlier"]):
    cli("compress", "in.png", *arguments, *QUICK).succeeded()
  assert files.read("notes") == files.read("empty") == files.read("earlier")
  Image.new("L", (1, 1)).save("out.png")
  cli("decompress", "notes", "out.png").succeeded()
  assert helpers.pixels_of("out.png").shape == (64, 80, 3)


def test_the_suffix_names_the_format(cli):
  shutil.copy(helpers.GOLDEN / "alpha.tfci", "a")
  assert cli("decompress", "a", "out.JPG").succeeded().err == [
      "warning: out.JPG: JPEG does not hold the transparency; PNG does"]
  for name in ("out", "out.unknown"):
    assert cli("decompress", "a", name).succeeded().err == []
  assert [Image.open(name).format for name in ("out.JPG", "out", "out.unknown")] == [
      "JPEG", "PNG", "PNG"]
  cli("decompress", "a", "out.psd").failed_with("out.psd", "PSD")


@pytest.mark.parametrize("suffix, kind, exact_channels", [
    (".webp", "WEBP", "1234"), (".tif", "TIFF", "1234"), (".jp2", "JPEG2000", "1234"),
    (".j2k", "JPEG2000", "1234"), (".tga", "TGA", "1234"), (".qoi", "QOI", "1234"),
    (".bmp", "BMP", "13"), (".ppm", "PPM", "13"), (".pgm", "PPM", "1"), (".gif", "GIF", "1"),
    (".jpg", "JPEG", "")])
def test_a_format_is_exact_or_says_so(suffix, kind, exact_channels):
  for channels in range(1, 5):
    picture = pictures.Picture(np.dstack([RGB, np.where(RGB[..., 0] > 99, 255, 7)]).astype(
        np.uint8)[..., {1: [0], 2: [0, 3], 3: [0, 1, 2], 4: [0, 1, 2, 3]}[channels]])
    data, losses = formats.encode(picture, "out" + suffix)
    written = Image.open(io.BytesIO(data))
    is_exact = np.array_equal(written.convert("RGBA"),
                              Image.fromarray(picture.to_array()).convert("RGBA"))
    assert (written.format, is_exact, not losses) == (
        kind, str(channels) in exact_channels, is_exact)


def test_a_format_that_cannot_hold_the_size_is_an_error():
  with pytest.raises(Error, match="WEBP cannot hold"):
    formats.encode(pictures.Picture(np.zeros([1, 17000, 3], np.uint8)), "a.webp")


def test_code_points_reach_the_decoded_file(cli):
  chunks = {"cICP": b"\x09\x10\0\1", "cLLI": bytes(range(8))}
  files.write("in.png", crafted.png_of(RGB, **chunks))
  cli("compress", "in.png", "a", *QUICK).succeeded()
  cli("decompress", "a", "out.png").succeeded()
  assert all(crafted.chunk(*chunk) in files.read("out.png") for chunk in chunks.items())
  assert "colour space" in cli("decompress", "a", "out.tif").succeeded().err[0]


@pytest.mark.parametrize("channels", [3, 4])
def test_gray_in_three_channels_stays_gray_in_three(tiny, channels):
  image = helpers.photo()[..., [0, 0, 0, 1][:channels]]
  decoded = decompress(tiny, compress(tiny, image, steps=0))
  assert decoded.shape == image.shape
  assert not np.ptp(decoded[..., :3], axis=-1).any()


def save_with_metadata(name):
  exif = Image.Exif()
  exif.update({Tag.Orientation: 6, Tag.Artist: "Ada", ExifTags.IFD.Exif: {Tag.ISOSpeedRatings: 80}})
  if name.endswith(".png"):
    files.write(name, crafted.png_of(RGB, eXIf=exif.tobytes()[6:],
                                     iTXt=b"XML:com.adobe.xmp" + bytes(5) + XMP,
                                     pHYs=b"\0\0\x2e\x23\0\0\x17\x12\1"))
  elif name.endswith(".tif"):
    Image.fromarray(RGB).save(name, tiffinfo={**exif, Tag.XMLPacket: XMP}, dpi=(300, 150))
  else:
    Image.fromarray(RGB).save(name, exif=exif, xmp=XMP, dpi=(300, 150))


def check_metadata(source):
  image = Image.open(source)
  exif = image.getexif()
  assert (image.size, exif.get(Tag.Orientation, 1), exif[Tag.Artist]) == ((24, 32), 1, "Ada")
  assert exif.get_ifd(ExifTags.IFD.Exif)[Tag.ISOSpeedRatings] == 80
  assert image.info["xmp"] == XMP.replace(b"6", b"1")
  assert tuple(map(float, image.info["dpi"])) == pytest.approx((150, 300), abs=.1)


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
def test_metadata_moves_between_formats(source, tmp_path):
  save_with_metadata(str(tmp_path / source))
  picture = image_files.read(str(tmp_path / source), keep_metadata=True)
  picture = extras.restore(picture.rgb, extras.describe(picture))
  for name in ("out.png", "out.jpg", "out.tif"):
    check_metadata(io.BytesIO(formats.encode(picture, name)[0]))
  assert "the EXIF data, the XMP data" in formats.encode(picture, "out.bmp")[1][0]


def test_metadata_is_kept_unless_it_is_stripped(cli):
  save_with_metadata("a.jpg")
  cli("compress", "a.jpg", "bare", *QUICK, "--nokeep_metadata").succeeded()
  cli("decompress", "bare").succeeded()
  assert Image.open("bare.png").info == {}
  cli("compress", "a.jpg", *QUICK).succeeded()
  cli("decompress", "a.jpg.tfci").succeeded()
  check_metadata("a.jpg.tfci.png")
  cli("compress", "--input_glob", "*.jpg", "--output_dir", "out", *QUICK).succeeded()
  assert files.read("out/a.jpg.tfci") == files.read("a.jpg.tfci")
  assert cli("compress", "--input_glob", "*.jpg", "--output_dir", "out", *QUICK,
             "--nokeep_metadata").status == 1
  cli("pack_album", "album", "--input_glob", "*.jpg", "--method", "bb_plain",
      model=helpers.TINY_BITS_BACK).succeeded()
  cli("unpack_album", "album", "--output_dir", "all", model=helpers.TINY_BITS_BACK).succeeded()
  check_metadata("all/a.jpg.png")


@helpers.needs_tfc
def test_the_annex_is_out_of_the_first_releases_sight_and_checked(tiny):
  picture = pictures.Picture(RGB[..., [0, 0, 0, 1]], {"cICP": bytes(4)},
                             metadata=pictures.Metadata(xmp=XMP, dpi=(1, 2)))
  data = api.encode(tiny, picture, options.Options(steps=0))
  header, _, seen = tfc.PackedTensors(data).unpack([tf.int64, tf.string, tf.string])
  only_alpha = extras.describe(pictures.Picture(RGB[..., [0, 1, 2, 1]]))
  assert seen.numpy().tolist() == [only_alpha]
  assert header[6] == packing.checksum(tf.zeros([0], tf.int64), seen)
  for place in range(len(data)):
    changed = [data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1:]
               for bit in range(8)]
    for damaged in (data[:place], *changed):
      with pytest.raises(Error):
        container.unseal(damaged)


def test_standard_streams(cli, monkeypatch):
  def piped(data, *arguments):
    with monkeypatch.context() as patch:
      patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
      patch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO()))
      outcome = cli(*arguments).succeeded()
    output.flush()
    return output.buffer.getvalue(), outcome.err

  cli("compress", "in.png", "a", *QUICK).succeeded()
  cli("decompress", "a").succeeded()
  data, lines = piped(files.read("in.png"), "compress", "-", "-V", *QUICK)
  assert (data, len(lines)) == (files.read("a"), 1 + 6 + 1)  # The device, the figures, the end.
  assert piped(data, "decompress", "-", "-") == (files.read("a.png"), [])
  assert sorted(os.listdir()) == ["a", "a.png", "in.png"]
  cli("decompress", "a", "-", "--side_info_out", "-").failed_with("another output")
  cli("compress", "-", "--side_info", "-").failed_with("only one")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs pipes with names")
@pytest.mark.parametrize("form", [["pipe", "out/pipe.tfci"],
                                  ["--input_glob", "pipe", "--output_dir", "out"]])
def test_a_pipe_is_read_once(cli, form):
  reader, writer = os.pipe()
  os.symlink(f"/dev/fd/{reader}", "pipe")

  def feed():
    with open(writer, "wb") as pipe:
      pipe.write(files.read("in.png"))

  feeder = threading.Thread(target=feed)
  feeder.start()
  cli("compress", *form, *QUICK).succeeded()
  feeder.join()
  os.close(reader)
  assert container.unseal(files.read("out/pipe.tfci"))[0].width == 80


@pytest.mark.parametrize("line", [
    "-V --model_path m compress a b --quality 2", "compress a --quality 2 b --model_path m -V",
    "--model_path x compress --verbose a --model_path=m --quality 2 -- b"])
def test_flags_stand_anywhere(line):
  args = flags.parse(["sga.py", *line.split()])
  assert (args.verbose, args.model_path, args.input_file, args.output_file, args.quality) == (
      True, "m", "a", "b", 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_flagfiles_as_editors_save_them(encoding, tmp_path):
  (tmp_path / "inner").write_bytes("--quality 2\r\n".encode(encoding))
  (tmp_path / "outer").write_bytes(
      f"--side_info=é.txt \r\n # Why.\r\n\r\n--flagfile={tmp_path}/inner".encode(encoding))
  args = flags.parse(["sga.py", "compress", "a", "--flagfile", f"{tmp_path}/outer"])
  assert (args.side_info, args.quality, args.output_file) == ("é.txt", 2, None)


def test_a_flagfile_in_a_code_page_is_not_guessed_at(cli):
  files.write("flags", "# é\n--side_info=é.txt".encode("cp1252"))
  cli("compress", "in.png", "--flagfile=flags").failed_with("flags", "line 2", "UTF-8")


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_brackets_in_a_name_are_literal(tmp_path, scheme):
  for name in ("trip [2020]/1.png", "trip [2020]/2.png", "trip [2020]/x.png", "trip 2/1.png"):
    files.write(str(tmp_path / name), b"")
  found = finding.glob(f"{scheme}{tmp_path}/trip [2020]/[0-9].png")
  assert [path.partition("trip ")[2] for path in found] == ["[2020]/1.png", "[2020]/2.png"]
  assert len(finding.glob(f"{scheme}{tmp_path}/trip [0-9]/*.png")) == 1
