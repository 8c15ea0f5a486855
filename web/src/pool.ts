/** Spreads files over workers, one for each core. */

import type { Bytes } from "./basics";
import { asset, script } from "./downloads";
import type { FromWorker, ToWorker } from "./messages";

/** Each may hold a large picture, so more would risk the tab's memory. */
const MOST_WORKERS = 8;
const idle: Worker[] = [];
const waiting: (() => void)[] = [];
let freePlaces = Math.min(navigator.hardwareConcurrency || 2, MOST_WORKERS);

/** Returns the picture in `data` as a PNG. `signal` stops the work at any point. */
export async function convert(data: Bytes, maxPixels: number, signal?: AbortSignal): Promise<Blob> {
  if (freePlaces) freePlaces--;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    signal?.throwIfAborted();
    const worker = idle.pop() ?? new Worker(new URL("tfci-worker.js", script.src));
    const png = await run(worker, { data, maxPixels }, signal).catch((error) => {
      worker.terminate(); // It may be busy, or wait for a download that failed.
      throw error;
    });
    idle.push(worker);
    return png;
  } finally {
    const next = waiting.shift();
    if (next) next();
    else freePlaces++;
  }
}

function run(worker: Worker, task: ToWorker, signal?: AbortSignal): Promise<Blob> {
  const send = (message: ToWorker) => worker.postMessage(message);
  return new Promise((resolve, reject) => {
    signal?.addEventListener("abort", () => reject(signal.reason));
    worker.onerror = () => reject(new Error("tfci-worker.js could not be run"));
    worker.onmessage = ({ data: message }: MessageEvent<FromWorker>) => {
      if ("png" in message) resolve(message.png);
      else if ("error" in message) reject(new Error(message.error));
      else asset(message.needs).then((asset) => send({ name: message.needs, asset }), reject);
    };
    send(task);
  });
}
