/** zlib streams. The browser reads them. */

import { type Bytes, joined, uint32 } from "./basics";

const HEADER = Uint8Array.of(0x78, 1);
const [MOST_STORED, ADLER_MODULUS] = [65535, 65521];

/** Returns nothing for a stream that is damaged, or that holds more than `limit` bytes. */
export async function inflate(data: Bytes, limit: number): Promise<Bytes | undefined> {
  // A slice is inflated whole, and may grow a thousandfold.
  const slices = new ReadableStream<Bytes>({
    start(controller) {
      for (let at = 0; at < data.length; at += 4096) controller.enqueue(data.slice(at, at + 4096));
      controller.close();
    },
  });
  const reader = slices.pipeThrough<Bytes>(new DecompressionStream("deflate")).getReader();
  const parts = [];
  for (let length = 0; length <= limit; ) {
    const part = await reader.read().catch(() => undefined);
    if (!part) return undefined;
    if (part.done) return joined(parts);
    parts.push(part.value);
    length += part.value.length;
  }
  return undefined;
}

/** Without compression. A browser's own writer has no such level, and takes seconds. */
export function stored(data: Bytes): Bytes {
  const parts = [HEADER];
  for (let start = 0; start < data.length; start += MOST_STORED) {
    const block = data.subarray(start, start + MOST_STORED);
    const isLast = start + block.length === data.length;
    parts.push(Uint8Array.of(+isLast), uint32(block.length | (~block.length << 16), true), block);
  }
  return joined([...parts, uint32(adler32(data))]);
}

export function adler32(data: Bytes): number {
  let [low, high] = [1, 0];
  for (let start = 0; start < data.length; start += MOST_STORED) {
    const end = Math.min(start + MOST_STORED, data.length);
    for (let i = start; i < end; i++) {
      low += data[i];
      high += low;
    }
    [low, high] = [low % ADLER_MODULUS, high % ADLER_MODULUS];
  }
  return high * 65536 + low;
}
