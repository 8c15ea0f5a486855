/** The record of film grain, as in format/grain.py. */

import { type Bytes, damaged, type Size } from "./basics";
import { adler32, inflate } from "./zlib";

/** As in native/decoder.h. */
export interface Grain {
  shift: number;
  levels: Bytes;
  seed: number;
}

const [LEAST_SHIFT, MOST_SHIFT, BANDS, LEVELS] = [4, 7, 2, 16];

export async function parseGrain(record: Bytes, { height, width }: Size): Promise<Grain> {
  const shift = record[0];
  if (!(shift >= LEAST_SHIFT && shift <= MOST_SHIFT)) throw damaged("bad grain");
  const count = BANDS * (((height - 1) >> shift) + 2) * (((width - 1) >> shift) + 2);
  const levels = await inflate(record.subarray(1), count);
  if (levels?.length !== count) throw damaged("bad grain");
  for (let i = 0, level = 0; i < count; i++) levels[i] = level = (level + levels[i]) % LEVELS;
  return { shift, levels, seed: adler32(levels) };
}
