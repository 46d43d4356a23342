"""Progress bars on a terminal; elsewhere only the plain lines of the `segjax` logger."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(
    items: Iterable[T], title: str | Callable[[T], str], total: int | None = None
) -> Iterator[T]:
    """Yields the items, under a bar that shows the time left. The title may follow the item."""
    name = None if callable(title) else title
    with tqdm(items, name, total, leave=False, disable=None, delay=0.5, smoothing=0.05) as bar:
        for item in bar:
            if callable(title):
                bar.set_description(title(item), refresh=False)
            yield item
