/** The header, checksums and records of a file, as in format/container.py. */

import { ascii, type Bytes, damaged, joined, nameAt, numbersIn, type Size } from "./basics";
import { notOurs, parseFeatures } from "./features";
import { fingerprint } from "./fingerprint";

export enum Kind {
  Plain = 0,
  Lossless = 3,
  Exact = 4,
  Screen = 5,
  Mixed = 6,
  Lossless16 = 7,
}

export type Records = Map<string, Bytes>;

export interface Bitstream extends Size {
  kind: Kind;
  /** The model's fingerprint, in eight hexadecimal digits. */
  model: string;
  rateIndex: number;
  strings: Bytes[];
  records: Records;
}

const VERSION = 4;
const [ANNEX, HEADER, STRINGS, EXTRAS, MODEL_NAME] = ["\x00", "\x01", "\x02", "\x03", "MD"];
/** The records that a reader must know. It passes over unknown ones in the annex. */
const MAIN_RECORDS = ["alph", "alpl", "cHRM", "gAMA", "gray", "iCCP"];
const [MAX_SIDE, MAX_PIXELS] = [2 ** 17, 256e6];

/** Returns the parts of a whole file of a pyramid, or throws. */
export function unseal(data: Bytes): Bitstream {
  const features = parseFeatures(data);
  const numbers = features.get(HEADER)?.numbers ?? [];
  const strings = features.get(STRINGS)?.strings ?? [];
  const [extras, annex] = [EXTRAS, ANNEX].map((key) => joined(features.get(key)?.strings ?? []));
  const [version, kind, model, height, width, rateIndex, ofExtras, ofAll] = numbers.map(Number);
  if (!features.size) throw notOurs();
  if (numbers.length <= 2 || version === 1) {
    throw new Error("the file is not from a pyramid; convert it with tfc-inference decompress");
  }
  if (version > VERSION) {
    throw new Error(`the file has format version ${version}, and tfci.js reads up to ${VERSION}`);
  }
  if (version < 1 || numbers.length !== 8 || strings.length > 3) throw damaged("bad header");
  const sealed = annex.subarray(4);
  if (
    ofAll !== checksum(numbers.slice(0, -1), strings) ||
    ofExtras !== (extras.length && checksum([], [extras])) ||
    (features.has(ANNEX) &&
      (annex.length < 4 || numbersIn(annex).getUint32(0) !== checksum([], [sealed])))
  ) {
    throw damaged("wrong checksum");
  }
  const keys = [ANNEX, HEADER, STRINGS, EXTRAS, MODEL_NAME];
  if ([...features.keys()].some((key) => !keys.includes(key))) throw damaged("stray bytes");
  if (!(kind in Kind)) throw damaged("unknown kind");
  if (strings.length !== (kind === Kind.Mixed ? 3 : kind === Kind.Plain ? 2 : 1)) {
    throw damaged("bad header");
  }
  const isTooLarge = Math.max(height, width) > MAX_SIDE || height * width > MAX_PIXELS;
  if (Math.min(height, width) < 1 || isTooLarge)
    throw damaged(`it claims ${width}x${height} pixels`);
  const main = parseRecords(extras);
  if ([...main.keys()].some((name) => !MAIN_RECORDS.includes(name)))
    throw damaged("unknown extras");
  const records = new Map([...parseRecords(sealed), ...main]);
  const name = model.toString(16).padStart(8, "0");
  return { kind, model: name, height, width, rateIndex, strings, records };
}

/** The file whose gray is the alpha of `file`, if that is coded with loss. */
export function lossyAlpha(file: Bitstream): Bitstream | undefined {
  const record = file.records.get("alpl");
  if (!record) return undefined;
  const strings = [];
  let end = 2;
  while (end + 4 <= record.length && strings.length < 3) {
    const start = end + 4;
    end = start + numbersIn(record).getUint32(end);
    strings.push(record.subarray(start, end));
  }
  const isLossy = [Kind.Plain, Kind.Screen, Kind.Mixed].includes(file.kind);
  if (end !== record.length || strings.length < 2 || file.records.has("alph") || !isLossy) {
    throw damaged("bad alpha");
  }
  const kind = strings.length === 3 ? Kind.Mixed : Kind.Plain;
  return { ...file, kind, strings, rateIndex: numbersIn(record).getUint16(0), records: new Map() };
}

function checksum(fields: bigint[], strings: Bytes[]): number {
  const numbers = ascii([...fields, ...strings.map((each) => each.length)].join(","));
  const text = joined([numbers, ...strings.flatMap((each) => [ascii(","), each])]);
  return Number(BigInt.asUintN(32, fingerprint(text)));
}

function parseRecords(part: Bytes): Records {
  const records: Records = new Map();
  let end = 0;
  while (end + 8 <= part.length) {
    const [name, start] = [nameAt(part, end), end + 8];
    end = start + numbersIn(part).getUint32(end + 4);
    records.set(name, part.subarray(start, end));
  }
  if (end !== part.length) throw damaged("cut extras");
  return records;
}
