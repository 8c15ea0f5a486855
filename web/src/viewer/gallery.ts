/** A card for each file. A preview is decoded only while its card is in or near the window. */

import { byId, create, type Entry, inUnits, type Loader } from "./page";

const PREVIEW_SIDE = 400;

export function showGallery(entries: Entry[], load: Loader): void {
  const bytes = entries.reduce((sum, entry) => sum + entry.bytes, 0);
  const files = entries.length === 1 ? "1 file" : `${entries.length} files`;
  byId("summary").textContent = `${files}, ${inUnits(bytes)}`;

  const waiting = new Map<Element, Entry>();
  const loads = new Map<Element, AbortController>();
  const observer = new IntersectionObserver(
    (changes) => {
      for (const { target: preview, isIntersecting } of changes) {
        loads.get(preview)?.abort();
        const [entry, stop] = [waiting.get(preview), new AbortController()];
        if (!entry || !isIntersecting) continue;
        loads.set(preview, stop);
        fill(preview, load(entry, stop.signal), stop.signal).then(() => {
          if (!stop.signal.aborted) waiting.delete(preview);
        });
      }
    },
    { rootMargin: "100px" },
  );

  entries.forEach((entry, index) => {
    const link = Object.assign(create("a"), { href: `#${index + 1}`, title: entry.name });
    const preview = create("div", "preview");
    const size = entry.path ? inUnits(entry.bytes) : "not shown";
    const captions = [entry.name, size].map((text) => create("p", "caption", text));
    link.append(preview, ...captions);
    byId("cards").appendChild(create("li")).append(link);
    waiting.set(preview, entry);
    observer.observe(preview);
  });
}

/** Keeps only a small copy, so that a large folder fits in memory. */
async function fill(preview: Element, image: Promise<Blob>, signal: AbortSignal): Promise<void> {
  try {
    const bitmap = await createImageBitmap(await image);
    const scale = Math.min(PREVIEW_SIDE / Math.max(bitmap.width, bitmap.height), 1);
    const [width, height] = [bitmap.width, bitmap.height].map((side) => Math.ceil(side * scale));
    const canvas = Object.assign(create("canvas"), { width, height });
    const context = canvas.getContext("2d") as CanvasRenderingContext2D;
    context.imageSmoothingQuality = "high";
    context.drawImage(bitmap, 0, 0, width, height);
    bitmap.close();
    preview.replaceChildren(canvas);
  } catch (error) {
    if (!signal.aborted) preview.replaceChildren(create("p", "failed", (error as Error).message));
  }
}
