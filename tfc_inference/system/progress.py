"""Progress bars, shown only on a terminal."""

import tqdm

# Quicker work than this many seconds gets no bar, which would only flicker.
DELAY = .5


def bar(total: int, description: str, unit: str, done: int = 0,
        enabled: bool = True) -> tqdm.tqdm:
  return tqdm.tqdm(total=total, desc=description, unit=unit, initial=done,
                   disable=None if enabled else True, leave=False, delay=DELAY,
                   dynamic_ncols=True)
