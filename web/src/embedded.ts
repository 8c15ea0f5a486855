/** The PNG or WebP inside a file, which the browser decodes. */

import {
  ascii,
  type Bytes,
  damaged,
  nameAt,
  numbersIn,
  type Picture,
  type Size,
  uint32,
} from "./basics";

const WEBP_SIGNATURE = 0x2f;
/** Where the chunk after a PNG's header starts. */
const SECOND_CHUNK = 33;

export function decodePng(png: Bytes, size: Size): Promise<Picture> {
  const numbers = numbersIn(png);
  const fits = () => numbers.getUint32(16) === size.width && numbers.getUint32(20) === size.height;
  if (png.length < SECOND_CHUNK + 4 || nameAt(png, 12) !== "IHDR" || !fits()) {
    throw damaged("bad lossless data");
  }
  // The encoder writes nothing between a palette and its transparency.
  const thirdChunk = SECOND_CHUNK + 12 + numbers.getUint32(SECOND_CHUNK);
  const hasAlpha = png[25] >= 4 || nameAt(png, thirdChunk + 4) === "tRNS";
  return pixelsOf(new Blob([png], { type: "image/png" }), size, hasAlpha, "lossless data");
}

/** `stream` is the payload of a VP8L chunk. If `needsAlpha` is given, it must say the same. */
export function decodeWebp(stream: Bytes, size: Size, needsAlpha?: boolean): Promise<Picture> {
  if (stream.length < 5 || stream[0] !== WEBP_SIGNATURE) throw damaged("bad WebP data");
  const bits = numbersIn(stream).getUint32(1, true);
  const [width, height, hasAlpha] = [bits % 2 ** 14, (bits >> 14) % 2 ** 14, bits >>> 28 === 1];
  if (
    width + 1 !== size.width ||
    height + 1 !== size.height ||
    hasAlpha !== (needsAlpha ?? hasAlpha)
  ) {
    throw damaged("bad WebP data");
  }
  const padding = new Uint8Array(stream.length % 2);
  const body = new Blob([ascii("WEBPVP8L"), uint32(stream.length, true), stream, padding]);
  const file = new Blob([ascii("RIFF"), uint32(body.size, true), body], { type: "image/webp" });
  return pixelsOf(file, size, hasAlpha, "WebP data");
}

/** A canvas holds colour times alpha, so a colour is exact only as far as it shows. */
async function pixelsOf(file: Blob, size: Size, hasAlpha: boolean, what: string): Promise<Picture> {
  const { height, width } = size;
  const bitmap = await createImageBitmap(file, { colorSpaceConversion: "none" }).catch(() => {
    throw damaged(`bad ${what}`);
  });
  const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  if (!context) throw new Error("the picture is too large for this browser's canvas");
  context.drawImage(bitmap, 0, 0);
  bitmap.close();
  const samples = new Uint8Array(context.getImageData(0, 0, width, height).data.buffer);
  if (hasAlpha) return { height, width, channels: 4, depth: 8, samples };
  for (let from = 0, to = 0; from < samples.length; from++) {
    if (from % 4 < 3) samples[to++] = samples[from];
  }
  return { height, width, channels: 3, depth: 8, samples: samples.subarray(0, 3 * height * width) };
}
