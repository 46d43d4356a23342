"""Seeded damage to text files, for the parsers' property tests."""

import random
import re

from segjax.errors import InputError

_JUNK = ["", "0", "1", "-1", "9" * 15, "9" * 5000, "1e308", "nan", "-inf", "²", "é", "\\377"]
_JUNK += list("\\\"'<>=~#\n\t \0")


def mutated(text, rng):
    pieces = re.findall(r"[-\w.]+|.|\n", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces) + 1)
        end = at + rng.choice([0, 1, 1, 1, 1, 8, len(pieces)])
        pieces[at:end] = [rng.choice(rng.choice([_JUNK, pieces or _JUNK]))]
    return "".join(pieces)


def survivors(read, text, path, trials=400):
    """What `read` makes of damaged copies of `text`. It may raise only InputError."""
    rng, results = random.Random(0), []
    for _ in range(trials):
        path.write_text(mutated(text, rng), encoding="utf-8")
        try:
            results.append(read(path))
        except InputError as error:
            assert len(str(error)) < len(str(path)) + 300
    assert 0 < len(results) < trials
    return results
