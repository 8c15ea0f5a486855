/** Exact planes, as differences under LZMA: alpha, and 16-bit images. As in format/planes.py. */

import { type Bytes, damaged, numbersIn, type Picture, type Size } from "./basics";
import { unpack } from "./wasm";

const MOST_ORDER = 2;

export function decodeAlpha(module: WebAssembly.Module, record: Bytes, size: Size): Bytes {
  if (!(record[0] <= MOST_ORDER)) throw damaged("bad alpha");
  const plane = unpack(module, record.subarray(1), size.height * size.width, "alpha");
  sum(plane, size.width, record[0]);
  return plane;
}

export function decode16Bits(module: WebAssembly.Module, data: Bytes, size: Size): Picture {
  const [channels, order] = data;
  if (!(channels >= 1 && channels <= 4 && order <= MOST_ORDER)) throw damaged("bad lossless data");
  const { height, width } = size;
  const count = height * width;
  const halves = unpack(module, data.subarray(2), 2 * channels * count, "lossless data");
  const planes = Array.from({ length: channels }, (_, channel) => {
    const [plane, high] = [new Uint16Array(count), 2 * channel * count];
    for (let i = 0; i < count; i++)
      plane[i] = 256 * halves[high + i] + halves[high + count + i] - 128;
    sum(plane, width, order);
    return plane;
  });
  const samples = numbersIn(halves);
  planes.forEach((plane, channel) => {
    const isAboveGreen = channels > 2 && channel % 2 === 0;
    for (let i = 0; i < count; i++) {
      samples.setUint16(2 * (i * channels + channel), plane[i] + (isAboveGreen ? planes[1][i] : 0));
    }
  });
  return { height, width, channels, depth: 16, samples: halves };
}

/** Sums down the columns if `order` is at least 1, and then along the rows if it is 2. */
function sum(plane: Uint8Array | Uint16Array, width: number, order: number): void {
  for (let i = width; order >= 1 && i < plane.length; i++) plane[i] += plane[i - width];
  for (let i = 1; order === 2 && i < plane.length; i++) if (i % width) plane[i] += plane[i - 1];
}
