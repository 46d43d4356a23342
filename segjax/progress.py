"""Progress bars on a terminal; elsewhere only the plain lines of the `segjax` logger."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    return tqdm(items, desc=description, total=total, disable=None, leave=False, delay=0.5)
