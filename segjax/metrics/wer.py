"""Word error, accuracy, top-N and confusions."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.errors import InputError, abridged
from segjax.language.text import folded
from segjax.metrics.intervals import ConfidenceInterval, interval

logger = logging.getLogger(__name__)

_TOP_N = range(1, 11)
_CONFUSIONS_KEPT = 20
_SUBSTITUTION_COST, _GAP_COST = 4, 3  # as in sclite
_LARGEST_ALIGNMENT = 20_000**2  # reference words × hypothesis words, at 4 bytes each
_NO_WORDS = ("<s>", "</s>", "<sil>")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")  # Sphinx writes a second pronunciation as READ(2)
_GAP = ""  # splitting at spaces never gives an empty word


class Errors(NamedTuple):
    substitutions: int
    deletions: int
    insertions: int
    words: int  # in the reference

    @property
    def total(self) -> int:
        return self.substitutions + self.deletions + self.insertions


def word_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    """Returns the counts of `sclite -s`: a substitution costs 4, a deletion or an insertion 3."""
    pairs = _aligned(reference, hypothesis)
    deletions = sum(recognised == _GAP for _, recognised in pairs)
    insertions = sum(said == _GAP for said, _ in pairs)
    wrong = sum(said != recognised for said, recognised in pairs)
    return Errors(wrong - deletions - insertions, deletions, insertions, len(pairs) - insertions)


def confusions(
    references: Iterable[Sequence[str]], hypotheses: Iterable[Sequence[str]]
) -> Counter[tuple[str, str]]:
    """Returns how often each (reference word, other word) was substituted, over parallel
    transcripts.
    """
    return Counter(
        (said, recognised)
        for reference, hypothesis in zip(references, hypotheses, strict=True)
        for said, recognised in _aligned(reference, hypothesis)
        if said != recognised and _GAP not in (said, recognised)
    )


def top_n(labels: Sequence[str], rankings: Sequence[Sequence[str]], n: int) -> float:
    """Returns the share of `labels` that are among the first `n` of their ranking."""
    if not labels:
        raise InputError("nothing to score: there are no labels")
    found = (label in ranking[:n] for label, ranking in zip(labels, rankings, strict=True))
    return sum(found) / len(labels)


def score(
    references: Mapping[str, Sequence[str]],
    hypotheses: Mapping[str, Sequence[str]],
    *,
    rankings: Mapping[str, Sequence[str]] | None = None,
    speakers: Mapping[str, str | None] | None = None,
    match_case: bool = False,
) -> dict[str, Any]:
    """Returns the contents of metrics.json.

    All mappings are by utterance id, and rates are fractions.

    `rankings` hold labels, best first. `speakers` are used only if every utterance has one.
    Case is ignored, as by sclite, unless `match_case` is set. <s>, </s> and <sil> are no words.
    """
    if strays := sorted(set(hypotheses) - set(references)):
        raise InputError(f"no reference for {len(strays)} hypotheses: {abridged(strays)}")
    ids = sorted(references)
    if missing := [name for name in ids if name not in hypotheses]:
        logger.warning(
            "no hypothesis for %d utterances, counted as deletions: %s",
            len(missing),
            abridged(missing),
        )
    spellings: dict[str, str] = {}

    def compared(tokens: Sequence[str]) -> list[str]:
        """Returns each word as it was first spelt."""
        words = (_VARIANT.sub("", word) for word in _split(tokens) if word.lower() not in _NO_WORDS)
        return [spellings.setdefault(word if match_case else folded(word), word) for word in words]

    said = [compared(references[name]) for name in ids]
    recognised = [compared(hypotheses.get(name, ())) for name in ids]
    errors = list(map(word_errors, said, recognised))
    groups = [(speakers or {}).get(name) for name in ids]
    word_error = interval([e.total for e in errors], [e.words for e in errors], groups)
    accuracy = interval([e.total == 0 for e in errors], [1] * len(ids), groups)
    commonest = sorted(confusions(said, recognised).items(), key=lambda item: (-item[1], item[0]))
    metrics = {
        "utterances": len(ids),
        "words": sum(e.words for e in errors),
        "substitutions": sum(e.substitutions for e in errors),
        "deletions": sum(e.deletions for e in errors),
        "insertions": sum(e.insertions for e in errors),
        "word_error": word_error.value,
        "word_error_interval": _bounds(word_error),
        "accuracy": accuracy.value,
        "accuracy_interval": _bounds(accuracy),
        "resampled": word_error.resampled,
        "missing": missing,
        "confusions": [
            {"reference": reference, "hypothesis": hypothesis, "count": count}
            for (reference, hypothesis), count in commonest[:_CONFUSIONS_KEPT]
        ],
    }
    if rankings is not None:
        metrics["top_n"] = _top_n_table(said, [[*map(compared, rankings.get(n, ()))] for n in ids])
    return metrics


def _top_n_table(
    references: Sequence[Sequence[str]], rankings: Sequence[Sequence[Sequence[str]]]
) -> dict[str, float]:
    labels = [" ".join(_split(reference)) for reference in references]
    ranked = [[" ".join(_split(label)) for label in ranking] for ranking in rankings]
    longest = max(1, *map(len, ranked))
    return {str(n): top_n(labels, ranked, n) for n in _TOP_N if n <= longest}


def _aligned(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str, str]]:
    """Returns the cheapest (reference word, hypothesis word) pairs, with _GAP for a missing side.

    Equally cheap alignments can differ in their number of errors, and kaldialign picks other
    ones than sclite does. From the end, sclite prefers a pair, then an insertion, then a deletion.
    """
    said, recognised = _split(reference), _split(hypothesis)
    cost = _edit_costs(said, recognised)
    pairs = []
    i, j = len(said), len(recognised)
    while i or j:
        mismatch = i and j and said[i - 1] != recognised[j - 1]
        if i and j and cost[i, j] == cost[i - 1, j - 1] + _SUBSTITUTION_COST * mismatch:
            i, j = i - 1, j - 1
            pairs.append((said[i], recognised[j]))
        elif j and cost[i, j] == cost[i, j - 1] + _GAP_COST:
            j -= 1
            pairs.append((_GAP, recognised[j]))
        else:
            i -= 1
            pairs.append((said[i], _GAP))
    return pairs[::-1]


def _edit_costs(said: Sequence[str], recognised: Sequence[str]) -> np.ndarray:
    """Returns [I+1, J+1] the least cost of turning said[:i] into heard[:j]."""
    if len(said) * len(recognised) > _LARGEST_ALIGNMENT:
        raise InputError(
            f"cannot align {len(said)} reference words with {len(recognised)} hypothesis words; "
            "split the utterance"
        )
    words = np.array(recognised, dtype=object)
    insertions = _GAP_COST * np.arange(len(recognised) + 1)
    cost = np.empty((len(said) + 1, len(recognised) + 1), np.int32)
    cost[0] = insertions
    for i, word in enumerate(said):
        row = cost[i] + _GAP_COST
        row[1:] = np.minimum(row[1:], cost[i, :-1] + _SUBSTITUTION_COST * (words != word))
        # A running minimum tries every run of insertions at once.
        cost[i + 1] = np.minimum.accumulate(row - insertions) + insertions
    return cost


def _split(tokens: Sequence[str]) -> list[str]:
    """Returns the words of some labels.

    A label such as "zoom in" is two words once it is written to a transcript.
    """
    text = tokens if isinstance(tokens, str) else " ".join(tokens)
    return unicodedata.normalize("NFC", text).split()  # é is é, as one character or as two


def _bounds(estimate: ConfidenceInterval) -> list[float]:
    return [estimate.low, estimate.high]
