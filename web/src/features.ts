/** The `tf.train.Example` message that a file is. */

import type { Bytes } from "./basics";

export interface Feature {
  strings: Bytes[];
  numbers: bigint[];
}

const LENGTH_DELIMITED = 2n;
const [STRINGS, NUMBERS] = [1, 3];

export function notOurs(): Error {
  return new Error("the file is damaged, cut short or not a .tfci file");
}

/** Returns the features by their keys. */
export function parseFeatures(data: Bytes): Map<string, Feature> {
  const features = new Map<string, Feature>();
  for (const entry of fields(data, 1).flatMap((each) => fields(each, 1))) {
    const [[key], [feature]] = [fields(entry, 1), fields(entry, 2)];
    if (!key || !feature || key.length > 2) throw notOurs();
    const values = (kind: number) => fields(feature, kind).flatMap((list) => fields(list, 1));
    features.set(String.fromCharCode(...key), {
      strings: values(STRINGS),
      numbers: values(NUMBERS).flatMap(varints),
    });
  }
  return features;
}

/** The contents of a message's fields with this number. All of its fields have lengths. */
function fields(message: Bytes, wanted: number): Bytes[] {
  const found = [];
  for (let end = 0; end < message.length; ) {
    const [tag, afterTag] = varint(message, end);
    const [length, start] = varint(message, afterTag);
    end = start + Number(length);
    if (tag % 8n !== LENGTH_DELIMITED || end > message.length) throw notOurs();
    if (tag / 8n === BigInt(wanted)) found.push(message.subarray(start, end));
  }
  return found;
}

function varints(data: Bytes): bigint[] {
  const found = [];
  for (let start = 0; start < data.length; ) {
    const [value, end] = varint(data, start);
    found.push(BigInt.asIntN(64, value));
    start = end;
  }
  return found;
}

/** Returns the number at `start`, and where it ends. */
function varint(data: Bytes, start: number): [bigint, number] {
  let value = 0n;
  for (let at = start; at < Math.min(start + 10, data.length); at++) {
    value |= BigInt(data[at] & 127) << BigInt(7 * (at - start));
    if (data[at] < 128) return [value, at + 1];
  }
  throw notOurs();
}
