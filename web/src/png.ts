/** Wraps pixels as an uncompressed PNG: an `<img>` takes that, and applies its colour space. */

import { ascii, type Bytes, type Picture, uint32 } from "./basics";
import type { Records } from "./container";
import { stored } from "./zlib";

const SIGNATURE = ascii("\x89PNG\r\n\x1a\n");
/** By the number of channels. */
const COLOUR_TYPES = [-1, 0, 4, 2, 6];
/** The records that are the contents of the chunk of their name. */
const COLOUR_CHUNKS = ["cICP", "mDCV", "cLLI", "gAMA", "cHRM"];

export function toPng(picture: Picture, records: Records): Blob {
  const format = Uint8Array.of(picture.depth, COLOUR_TYPES[picture.channels], 0, 0, 0);
  const parts = [
    SIGNATURE,
    ...chunk("IHDR", [uint32(picture.width), uint32(picture.height), format]),
  ];
  for (const [name, data] of records) {
    if (COLOUR_CHUNKS.includes(name)) parts.push(...chunk(name, [data]));
    if (name === "iCCP") parts.push(...chunk(name, [ascii("profile\0\0"), data]));
  }
  parts.push(...chunk("IDAT", [stored(scanlines(picture))]), ...chunk("IEND", []));
  return new Blob(parts, { type: "image/png" });
}

/** Each row, behind the zero that says that it is not filtered. */
function scanlines({ samples, height }: Picture): Bytes {
  const [lines, length] = [new Uint8Array(samples.length + height), samples.length / height];
  for (let row = 0; row < height; row++) {
    lines.set(samples.subarray(row * length, (row + 1) * length), row * (length + 1) + 1);
  }
  return lines;
}

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  return crc;
});

function chunk(name: string, parts: Bytes[]): Bytes[] {
  let [crc, length] = [-1, -4];
  for (const part of [ascii(name), ...parts]) {
    for (let i = 0; i < part.length; i++) crc = CRC_TABLE[(crc ^ part[i]) & 255] ^ (crc >>> 8);
    length += part.length;
  }
  return [uint32(length), ascii(name), ...parts, uint32(~crc)];
}
