/** Calls into tfci.wasm. Each gets a new instance, so no file leaves memory or harm behind. */

import { type Bytes, damaged } from "./basics";
import type { Bitstream } from "./container";
import type { Grain } from "./grain";

/** Those of wasm/exports.c and wasm/runtime.zig. */
type Name = "malloc" | "can_run" | "count_symbols" | "decode" | "add_grain" | "unpack_lzma2";
type Exports = Record<Name, (...numbers: number[]) => number> & { memory: WebAssembly.Memory };

/** As in native/decoder.h. */
const [OK, DAMAGED] = [0, 1];

class Instance {
  readonly call: Exports;

  constructor(module: WebAssembly.Module) {
    this.call = new WebAssembly.Instance(module).exports as Exports;
  }

  allocate(size: number): number {
    const start = size < 2 ** 31 ? this.call.malloc(size) >>> 0 : 0;
    if (!start) throw outOfMemory();
    return start;
  }

  /** Copies `bytes` in, and returns where they start and how many they are. */
  put(bytes: Bytes): [number, number] {
    const start = this.allocate(bytes.length);
    this.view(start, bytes.length).set(bytes);
    return [start, bytes.length];
  }

  /** It is valid until the next allocation. */
  view(start: number, size: number): Bytes {
    return new Uint8Array(this.call.memory.buffer, start, size);
  }
}

function outOfMemory(): Error {
  return new Error("the picture is too large for this browser's memory");
}

/** Returns the RGB of a file's first two strings, with its grain. */
export function decodeLatents(
  module: WebAssembly.Module,
  weights: Bytes,
  file: Bitstream,
  grain?: Grain,
): Bytes {
  const wasm = new Instance(module);
  const [program] = wasm.put(weights);
  if (!wasm.call.can_run(program)) {
    throw new Error("the weights are not for this tfci.js; copy both from one site");
  }
  const header = [program, file.rateIndex, file.height, file.width, ...wasm.put(file.strings[0])];
  const count = Math.abs(file.rateIndex) < 2 ** 31 && wasm.call.count_symbols(...header);
  if (!count) throw damaged("bad header");
  const size = 3 * file.height * file.width;
  const [y, rgb] = [wasm.allocate(4 * count), wasm.allocate(size)];
  const status = wasm.call.decode(...header, ...wasm.put(file.strings[1]), y, rgb);
  if (status === DAMAGED) throw damaged("the range decoder lost its place");
  if (status !== OK) throw outOfMemory();
  if (grain) {
    const [levels] = wasm.put(grain.levels);
    wasm.call.add_grain(file.height, file.width, grain.shift, levels, grain.seed, rgb);
  }
  return wasm.view(rgb, size).slice();
}

/** Returns the `size` bytes in raw LZMA2, or throws that `what` is bad. */
export function unpack(module: WebAssembly.Module, data: Bytes, size: number, what: string): Bytes {
  const wasm = new Instance(module);
  // The decoder keeps its own copy of the result, in a list that grows by halves.
  const room = Math.ceil(1.5 * size) + 2 ** 20;
  const [result, scratch] = [wasm.allocate(size), wasm.allocate(room)];
  if (!wasm.call.unpack_lzma2(...wasm.put(data), result, size, scratch, room)) {
    throw damaged(`bad ${what}`);
  }
  return wasm.view(result, size).slice();
}
