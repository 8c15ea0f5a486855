/** The entry point of the viewer. The address's fragment is the number of the file that is open. */

import { clearDetail, showDetail, zoom } from "./detail";
import { showGallery } from "./gallery";
import { byId, type Listing, type Loader } from "./page";

const KEYS: Record<string, string> = {
  Escape: "back",
  ArrowLeft: "previous",
  ArrowRight: "next",
  "-": "smaller",
  "+": "larger",
  "=": "larger",
  "0": "zoom",
};

function start({ files, maxPixels }: Listing): void {
  const load: Loader = async ({ path, error }, signal) => {
    if (!path) throw new Error(error);
    const response = await fetch(path, { signal });
    if (!response.ok) throw new Error(`the file could not be fetched (status ${response.status})`);
    const data = await response.blob();
    const options = { signal, maxPixels: maxPixels ?? undefined };
    return path.endsWith(".tfci") ? tfci.toPng(data, options) : data;
  };
  const number = () => Number(location.hash.slice(1)) || (files.length === 1 ? 1 : 0);
  let scrolled = 0;

  function route(): void {
    const entry = files[number() - 1];
    if (!byId("gallery").hidden) scrolled = scrollY;
    clearDetail();
    byId("gallery").hidden = Boolean(entry);
    byId("detail").hidden = !entry;
    document.title = entry?.name ?? "Pictures";
    byId<HTMLButtonElement>("back").disabled = files.length === 1;
    byId<HTMLButtonElement>("previous").disabled = number() <= 1;
    byId<HTMLButtonElement>("next").disabled = number() >= files.length;
    if (entry) showDetail(entry, load);
    else scrollTo(0, scrolled);
  }

  byId("back").onclick = () => location.assign("#all");
  byId("previous").onclick = () => location.replace(`#${number() - 1}`);
  byId("next").onclick = () => location.replace(`#${number() + 1}`);
  byId("smaller").onclick = () => zoom.by(1 / Math.SQRT2);
  byId("larger").onclick = () => zoom.by(Math.SQRT2);
  byId("zoom").onclick = () => zoom.toggle();
  window.onkeydown = ({ key, target, altKey, ctrlKey, metaKey }) => {
    const movesSlider = target instanceof HTMLInputElement && key.startsWith("Arrow");
    if (byId("detail").hidden || movesSlider || altKey || ctrlKey || metaKey) return;
    if (key in KEYS) byId(KEYS[key]).click();
  };
  window.onhashchange = route;
  history.scrollRestoration = "manual";
  showGallery(files, load);
  route();
}

fetch("files.json")
  .then((response) => response.json())
  .then(start);
