"""A corpus's transcripts in the words of a lexicon, for training and for scoring."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import abridged
from segjax.formats.records import UNKNOWN_WORDS, Lexicon, Words
from segjax.language.text import Normaliser, Token, merged_spellings

logger = logging.getLogger(__name__)

SPOKEN_NOISE = "spn"  # the phone of unknown words, as Kaldi and the Montreal Forced Aligner name it


def in_words_of(lexicon: Lexicon, utterances: Sequence[Utterance]) -> tuple[Utterance, ...]:
    """Returns the utterances with the lexicon's spellings.

    Unknown words lose only their punctuation.
    """
    return _respelt(utterances, Normaliser(lexicon).words)


def names_sounds(utterance: Utterance) -> bool:
    """Returns whether its transcript has a mark such as `[music]`."""
    return any(Token(word, ()).is_event for word in utterance.words or ())


def for_training(corpus: Corpus, lexicon: Lexicon | None, learn_unknown: bool = False) -> Corpus:
    """Returns the corpus with one spelling for each word: the lexicon's, or without one the
    commonest.

    learn_unknown: unknown words become `<unk>`, which the corpus's lexicon gains if it lacks it.
    An utterance with no known word stays as it is.
    """
    if lexicon is None:
        return _with_merged_spellings(corpus)
    utterances = in_words_of(lexicon, corpus.utterances)
    lacking = [[word for word in u.words or () if word not in lexicon] for u in utterances]
    learnt = [
        own if learn_unknown and len(own) < len(u.words or ()) else []
        for u, own in zip(utterances, lacking, strict=True)
    ]
    if not (unknown := sorted({word for own in learnt for word in own})):
        return replace(corpus, utterances=utterances)
    name = next((word for word in UNKNOWN_WORDS if word in lexicon), UNKNOWN_WORDS[0])
    logger.warning("%d unknown words are learnt as %s: %s", len(unknown), name, abridged(unknown))
    marked = _respelt(utterances, lambda words: tuple(w if w in lexicon else name for w in words))
    chosen = (new if own else old for old, new, own in zip(utterances, marked, learnt, strict=True))
    extended: Any = copy.copy(corpus.lexicon) if isinstance(corpus.lexicon, dict) else {}
    extended |= {
        **(corpus.lexicon or {}),
        **({} if name in lexicon else {name: ((SPOKEN_NOISE,),)}),
    }
    return replace(corpus, utterances=tuple(chosen), lexicon=extended)


def _with_merged_spellings(corpus: Corpus) -> Corpus:
    merged = merged_spellings(u.words for u in corpus.utterances if u.words)
    if not merged:
        return corpus
    changes = [f"{old} as {new or 'no word'}" for old, new in merged.items()]
    logger.warning("reading %s; --verbatim keeps spellings apart", abridged(changes, 5))

    def respell(words: Words) -> Words:
        return tuple(filter(None, (merged.get(word, word) for word in words)))

    return replace(corpus, utterances=_respelt(corpus.utterances, respell))


def _respelt(
    utterances: Sequence[Utterance], respell: Callable[[Words], Words]
) -> tuple[Utterance, ...]:
    def change(utterance: Utterance) -> Utterance:
        if not utterance.words or (words := respell(utterance.words)) == utterance.words:
            return utterance
        marks = (m._replace(label=" ".join(respell((m.label,)))) for m in utterance.word_marks)
        return replace(utterance, words=words, word_marks=tuple(m for m in marks if m.label))

    return tuple(map(change, utterances))
