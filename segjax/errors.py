"""The one error that users are meant to see, and how messages list things."""

from collections.abc import Sequence


class InputError(ValueError):
    """Bad input. The message names the file, line or utterance, and the cause."""

    status = 1  # with which a command then exits


def abridged(items: Sequence[str], shown: int = 10) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more
