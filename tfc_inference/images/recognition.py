"""Tells pictures from other files by their first bytes and their name, without decoding."""

import os
import re

HEAD_BYTES = 4096
# Not those that other kinds of file have too, such as .raw, .hdr, .img and .pcd.
_SUFFIX = re.compile(
    r"\.(apng|avifs?|bmp|cur|dcx|dds|dib|exr|fits|gif|hei[cf]s?|hif|icns|ico|j2[ck]|jfif|jp[2cefgx]"
    r"|jpeg|jxl|jxr|mpo|p[abfgnp]m|pcx|png|ps[bd]|qoi|sgi|tga|tiff?|webp|xbm|xcf|xpm"
    r"|3fr|arw|cr[23w]|dng|erf|fff|iiq|kdc|mef|mrw|nef|nrw|orf|pef|raf|rw[2l]|sr[2fw]|x3f)",
    re.IGNORECASE)

# Files of cameras that do not start as TIFF does, and Canon's, which mark their TIFF header.
_RAW = (rb"II\*\0....CR\x02|II\x1a\0\0\0HEAPCCDR|....ftypcrx .{0,128}CanonCR3|FUJIFILMCCD-RAW"
        rb"|IIR[OS]\x08\0|MMOR\0\0|IIU\0[\x08\x18]\0|\0MRM\0|FOVb..\0|(?:II\*\0....)?IIII.waR")
_JPEG_XL = rb"\xff\x0a|\0\0\0\x0cJXL \r\n\x87\n"
# Each is long enough that no text starts so by chance.
_SIGNATURES = {name: re.compile(pattern, re.DOTALL) for name, pattern in {
    "camera raw": _RAW,
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n\x87\n(?!....ftypmj)|\xff\x4f\xff\x51",
    "JPEG XL": _JPEG_XL,
    "JPEG XR": rb"II\xbc[\0\1]",
    "Photoshop": rb"8BPS\0[\1\2]",
    "BMP": rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "Netpbm": rb"P[1-6](?:\s|#[^\r\n]*[\r\n])+\d+(?:\s|#[^\r\n]*[\r\n])+\d+\s",
    "PAM": rb"P7\n(?:#[^\n]*\n)*(?:WIDTH|HEIGHT|DEPTH|MAXVAL|TUPLTYPE) ",
    "PFM": rb"P[Ff]\s+\d+\s+\d+\s+-?\d",
    "QOI": rb"qoif\0",
    "DDS": rb"DDS \x7c\0\0\0",
    "ICO": rb"\0\0[\x01\x02]\0[\x01-\x40]\0...[\0\xff].{4}...\0..\0\0",
    "ICNS": rb"icns\0",
    "SGI": rb"\x01\xda[\0\1][\1\2]\0[\1-\3]",
    "Sun raster": rb"\x59\xa6\x6a\x95",
    "PCX": rb"\x0a[\0\2-\5]\x01[\1\2\4\x08]",
    "XPM": rb"/\* XPM \*/",
    "FITS": rb"SIMPLE  = {20}T",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "Radiance HDR": rb"#\?(?:RADIANCE|RGBE)\s",
    "GIMP": rb"gimp xcf (?:file|v\d{3})\0",
    "DICOM": rb".{128}DICM\x02\0",
}.items()}
_AVIF_BRANDS = {b"avif", b"avis"}
_HEIF_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"mif2", b"msf1"}
# macOS puts such a file, named ._NAME, beside each one that it copies to a foreign disk.
_APPLE_DOUBLE = b"\0\x05\x16\x07"


def is_picture(head: bytes, name: str) -> bool:
  """Whether a file is a picture or claims to be one, even if it cannot be read.

  Args:
    head: The first `HEAD_BYTES` of the file.
    name: Its name or its path.
  """
  return not head.startswith(_APPLE_DOUBLE) and (
      kind_of(head) is not None or bool(_SUFFIX.fullmatch(os.path.splitext(name)[1])))


def kind_of(data: bytes) -> str | None:
  """The format that a file's first bytes stand for, as users know it."""
  head = data[:HEAD_BYTES]
  if head[4:8] == b"ftyp":
    listed = head[8:12] + head[16:int.from_bytes(head[:4], "big")]
    brands = {listed[place:place + 4] for place in range(0, len(listed), 4)}
    if brands & (_AVIF_BRANDS | _HEIF_BRANDS):
      return "AVIF" if brands & _AVIF_BRANDS else "HEIC"
  return next((name for name, pattern in _SIGNATURES.items() if pattern.match(head)), None)
