/** Wraps pixels as an uncompressed PNG: an `<img>` takes that, and applies its colour space. */

import { ascii, type Bytes, joined, type Picture, uint32 } from "./basics";
import type { Records } from "./container";

const SIGNATURE = ascii("\x89PNG\r\n\x1a\n");
/** By the number of channels. */
const COLOUR_TYPES = [-1, 0, 4, 2, 6];
/** The records that are the contents of the chunk of their name. */
const COLOUR_CHUNKS = ["cICP", "mDCV", "cLLI", "gAMA", "cHRM"];
const ZLIB_HEADER = Uint8Array.of(0x78, 1);
const MOST_STORED = 65535;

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

/** zlib without compression. A browser's own writer has no such level, and takes seconds. */
function stored(data: Bytes): Bytes {
  const parts = [ZLIB_HEADER];
  let [low, high] = [1, 0];
  for (let start = 0; start < data.length; start += MOST_STORED) {
    const block = data.subarray(start, start + MOST_STORED);
    const isLast = start + block.length === data.length;
    parts.push(Uint8Array.of(+isLast), uint32(block.length | (~block.length << 16), true), block);
    for (let i = 0; i < block.length; i++) {
      low += block[i];
      high += low;
    }
    [low, high] = [low % 65521, high % 65521];
  }
  return joined([...parts, uint32(high * 65536 + low)]);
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
