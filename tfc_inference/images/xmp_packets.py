"""Edits XMP packets: adds other kinds of text, and splits and joins them for JPEG."""

import functools
import hashlib
import html
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from xml.dom import minidom

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_EMPTY = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF}"></rdf:RDF></x:xmpmeta>'
_DESCRIPTION = ('<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" '
                'xmlns:exif="http://ns.adobe.com/exif/1.0/">')
# The properties that are lists. The others hold one text for each language.
_LISTS = {"dc:creator": "Seq", "dc:subject": "Bag"}
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def with_texts(packet: bytes, texts: Mapping[str, Sequence[bytes]]) -> bytes:
  """The packet, or a new one, with those of the `dc:` and `exif:` properties that it lacks."""
  added = "".join(_property(name, [_escaped(value) for value in values])
                  for name, values in texts.items() if any(values) and name.encode() not in packet)
  start, end, rest = (packet or _EMPTY.encode()).rpartition(b"</rdf:RDF>")
  if not added or not end:
    return packet
  return start + f"{_DESCRIPTION}{added}</rdf:Description>".encode() + end + rest


def _escaped(value: bytes) -> str:
  try:
    text = value.decode()
  except UnicodeDecodeError:  # Both PNG's and IPTC's older texts.
    text = value.decode("latin-1")
  return html.escape(_NOT_IN_XML.sub("", text), quote=False)


def _property(name: str, values: Sequence[str]) -> str:
  kind, items = _LISTS.get(name, "Alt"), "".join(f"<rdf:li>{value}</rdf:li>" for value in values)
  if kind == "Alt":
    items = '<rdf:li xml:lang="x-default">' + "\n".join(values) + "</rdf:li>"
  return f"<{name}><rdf:{kind}>{items}</rdf:{kind}></{name}>"


def join(main: bytes, extended: bytes) -> bytes:
  """One packet with the properties of JPEG's two. Empty if either is damaged."""
  start, end, place = extended.find(b"<rdf:RDF"), extended.rfind(b"</rdf:RDF>"), main.rfind(
      b"</rdf:RDF>")
  if min(start, end, place) < 0:
    return b""
  opening, _, descriptions = extended[start:end].partition(b">")
  # The properties may use namespaces that their own root declares.
  missing = [found[0] for found in re.finditer(rb"""(\sxmlns:[\w.-]+)\s*=\s*["'][^"']*.""", opening)
             if found[1] + b"=" not in main.partition(b"<rdf:RDF")[2].partition(b">")[0]]
  return (main[:place].replace(b"<rdf:RDF", b"<rdf:RDF" + b"".join(missing), 1) + descriptions
          + main[place:])


def split(packet: bytes, limit: int) -> tuple[bytes, bytes, bytes]:
  """Returns JPEG's main packet of about `limit` bytes at most, a GUID, and the extended packet.

  The largest properties move, since many viewers read only the main packet.
  """
  main, extended = (minidom.parseString(packet.rstrip(b"\0")) for _ in range(2))
  pairs = sorted(zip(_properties(main), _properties(extended), strict=True),
                 key=lambda pair: -pair[0][0])
  root = main.getElementsByTagNameNS(_RDF, "RDF")[0]
  note = main.createElement(f"{root.prefix}:Description")
  note.setAttribute(f"{root.prefix}:about", "")
  note.setAttribute("xmlns:xmpNote", "http://ns.adobe.com/xmp/note/")
  excess = len(main.toxml("utf-8")) + len(note.toxml()) + 64 - limit
  for (size, remove_from_main), (_, remove_from_extended) in pairs:
    (remove_from_main if excess > 0 else remove_from_extended)()
    excess -= size
  rest = extended.toxml("utf-8").partition(b"?>")[2]  # XMP has no XML declaration.
  guid = hashlib.md5(rest, usedforsecurity=False).hexdigest().upper()
  note.setAttribute("xmpNote:HasExtendedXMP", guid)
  root.appendChild(note)
  return main.toxml("utf-8").partition(b"?>")[2], guid.encode(), rest


def _properties(document: Any) -> Iterator[tuple[int, Callable[[], Any]]]:
  """For each property of an XMP document, its size in bytes and a function that removes it."""
  for description in document.getElementsByTagNameNS(_RDF, "RDF")[0].childNodes:
    for name, value in description.attributes.items() if description.attributes else ():
      if not name.startswith(("xmlns", "xml:", f"{description.prefix}:")):
        yield len((name + value).encode()), functools.partial(description.removeAttribute, name)
    for child in description.childNodes:
      yield len(child.toxml("utf-8")), functools.partial(description.removeChild, child)
