"""Progress bars, shown only on a terminal."""

import tqdm


def bar(total: int, description: str, unit: str, done: int = 0,
        enabled: bool = True) -> tqdm.tqdm:
  return tqdm.tqdm(total=total, desc=description, unit=unit, initial=done,
                   disable=None if enabled else True, leave=False, delay=.5,
                   dynamic_ncols=True)
