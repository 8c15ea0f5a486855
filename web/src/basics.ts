/** What all parts share: bytes, pictures, and the error for a damaged file. */

export type Bytes = Uint8Array<ArrayBuffer>;

export interface Size {
  width: number;
  height: number;
}

/** Rows of gray, gray and alpha, RGB or RGBA. Samples of 16 bits are big-endian. */
export interface Picture extends Size {
  channels: number;
  depth: 8 | 16;
  samples: Bytes;
}

export function damaged(detail: string): Error {
  return new Error(`the file is damaged or cut short (${detail}); get a new copy`);
}

export function numbersIn(bytes: Bytes): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function ascii(text: string): Bytes {
  return Uint8Array.from(text, (letter) => letter.charCodeAt(0));
}

/** The four letters at `start`. */
export function nameAt(bytes: Bytes, start: number): string {
  return String.fromCharCode(...bytes.subarray(start, start + 4));
}

export function uint32(value: number, isLittleEndian = false): Bytes {
  const bytes = new Uint8Array(4);
  numbersIn(bytes).setUint32(0, value, isLittleEndian);
  return bytes;
}

export function joined(parts: Bytes[]): Bytes {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let end = 0;
  for (const part of parts) {
    whole.set(part, end);
    end += part.length;
  }
  return whole;
}
