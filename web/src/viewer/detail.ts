/** One file: its picture to zoom into, its facts, and a slider against its original. */

import { byId, create, type Entry, type Loader } from "./page";
import { Zoom } from "./zoom";

const [decoded, original] = ["decoded", "original"].map(byId<HTMLImageElement>);
const split = byId<HTMLInputElement>("split");
export const zoom = new Zoom(byId("stage"), byId("zoom"));
let stop = new AbortController();

split.oninput = () => {
  byId("comparison").style.width = `${split.value}%`;
};
original.onload = () => showComparison(true);
original.onerror = () => byId("facts").append(create("li", "failed", "the original is unreadable"));

function showComparison(isShown: boolean): void {
  byId("comparison").hidden = byId("slider").hidden = !isShown;
  split.dispatchEvent(new Event("input"));
}

function showStatus(text: string, style = ""): void {
  Object.assign(byId("status"), { textContent: text, className: style });
}

/** Stops the work on the file that is shown, and frees its picture. */
export function clearDetail(): void {
  stop.abort();
  stop = new AbortController();
  URL.revokeObjectURL(decoded.src);
  for (const image of [decoded, original]) image.removeAttribute("src");
  showComparison(false);
}

export async function showDetail(entry: Entry, load: Loader): Promise<void> {
  const { signal } = stop;
  byId("name").textContent = byId("name").title = decoded.alt = entry.name;
  byId("facts").replaceChildren(...entry.facts.map((fact) => create("li", "", fact)));
  showStatus("Decoding…");
  try {
    const image = await load(entry, signal);
    signal.throwIfAborted();
    decoded.onload = () => {
      zoom.fit(decoded.naturalWidth, decoded.naturalHeight);
      showStatus("");
      if (entry.original) original.src = entry.original;
    };
    decoded.onerror = () => showStatus("the picture is too large for this browser", "failed");
    decoded.src = URL.createObjectURL(image);
  } catch (error) {
    if (!signal.aborted) showStatus((error as Error).message, "failed");
  }
}
