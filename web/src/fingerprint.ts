/** FarmHash's `Fingerprint64`, as in format/fingerprints.py. */

import { type Bytes, numbersIn } from "./basics";

type Pair = [bigint, bigint];

const K0 = 0xc3a5c85c97cb3127n;
const K1 = 0xb492b66fbe98f273n;
const K2 = 0x9ae16a3b2f90404fn;

const wrapped = (value: bigint) => BigInt.asUintN(64, value);
const turn = (value: bigint, bits: bigint) => (wrapped(value) >> bits) | (value << (64n - bits));
const fold = (value: bigint) => wrapped(value) ^ (wrapped(value) >> 47n);
const mix = (first: bigint, second: bigint, factor: bigint) =>
  fold((second ^ fold((first ^ second) * factor)) * factor) * factor;

/** `data` is not empty. */
export function fingerprint(data: Bytes): bigint {
  return wrapped(data.length > 64 ? ofLong(data) : ofShort(data));
}

function ofShort(data: Bytes): bigint {
  const [numbers, size] = [numbersIn(data), data.length];
  const length = BigInt(size);
  const factor = K2 + 2n * length;
  const word = (start: number) => numbers.getBigUint64(start < 0 ? size + start : start, true);
  const half = (start: number) => BigInt(numbers.getUint32(start, true));
  if (size < 4) {
    const [first, last] = [data[0] + (data[size >> 1] << 8), size + 4 * data[size - 1]];
    return fold((BigInt(first) * K2) ^ (BigInt(last) * K0)) * K2;
  }
  if (size < 8) return mix(length + 8n * half(0), half(size - 4), factor);
  if (size <= 16) {
    const [a, b] = [word(0) + K2, word(-8)];
    return mix(turn(b, 37n) * factor + a, (turn(a, 25n) + b) * factor, factor);
  }
  const [a, b, c] = [word(0) * (size <= 32 ? K1 : K2), word(8), word(-8) * factor];
  const y = turn(a + b, 43n) + turn(c, 30n) + word(-16) * K2;
  const z = mix(y, a + turn(b + K2, 18n) + c, factor);
  if (size <= 32) return z;
  const [e, f, g] = [word(16) * factor, word(24), (y + word(-32)) * factor];
  const first = turn(e + f, 43n) + turn(g, 30n) + (z + word(-24)) * factor;
  return mix(first, e + turn(f + a, 18n) + g, factor);
}

function ofLong(data: Bytes): bigint {
  const numbers = numbersIn(data);
  const whole = Math.floor((data.length - 1) / 64);
  let y = 81n * K1 + 113n;
  let x = 81n * K2 + numbers.getBigUint64(0, true);
  let z = fold(y * K2 + 113n) * K2;
  let v: Pair = [0n, 0n];
  let w: Pair = [0n, 0n];
  let [factor, weight] = [K1, 1n];
  for (let block = 0; block <= whole; block++) {
    // The last block overlaps the one before, and has factors of its own.
    const start = block < whole ? 64 * block : data.length - 64;
    const word = (index: number) => numbers.getBigUint64(start + 8 * index, true);
    if (block === whole) {
      const first = w[0] + BigInt((data.length - 1) % 64);
      [factor, weight] = [K1 + 2n * (z & 255n), 9n];
      w = [v[0] + 2n * first, w[1]];
      v = [v[0] + first, v[1]];
    }
    x = wrapped((turn(x + y + v[0] + word(1), 37n) * factor) ^ (w[1] * weight));
    y = wrapped(turn(y + v[1] + word(6), 42n) * factor + v[0] * weight + word(5));
    z = wrapped(turn(z + w[0], 33n) * factor);
    v = absorb([0, 1, 2, 3].map(word), v[1] * factor, x + w[0]);
    w = absorb([4, 5, 6, 7].map(word), z + w[1], y + word(2));
    [x, z] = [z, x];
  }
  return mix(mix(v[0], w[0], factor) + fold(y) * K0 + z, mix(v[1], w[1], factor) + x, factor);
}

function absorb(words: bigint[], start: bigint, b: bigint): Pair {
  const a = start + words[0];
  const total = a + words[1] + words[2];
  return [wrapped(total + words[3]), wrapped(turn(a + b + words[3], 21n) + turn(total, 44n) + a)];
}
