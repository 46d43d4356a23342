"""Which model aligns a corpus when the user names none: English's, or one that is trained on it."""

import logging
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from segjax.alignment.align import readable
from segjax.cli.resuming import run_key
from segjax.corpus.reading import Unreadable
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.files import WORKSPACE
from segjax.formats.records import Lexicon
from segjax.language.cmudict import cmudict
from segjax.language.letters import spelling_lexicon
from segjax.model.english import borrowed, is_english
from segjax.model.model import Model
from segjax.model.store import ENGLISH, load_model
from segjax.options import option
from segjax.paths import as_path
from segjax.tasks.options import with_more_words

logger = logging.getLogger(__name__)

_TOKENS_OF_A_PHONE = 40  # in the TIMIT sample, words are 146 ms off with 13, and 28 ms with 54
_TOKENS_OF_A_LETTER = 40
_LEAST_COVERED = 0.5  # of the words; a lexicon with fewer only adds to CMUdict


@dataclass(frozen=True)
class WithoutAModel:
    units: str = option(
        "auto",
        "letters: make a lexicon from the spelling. auto: that for text that is not English and "
        "has no lexicon.",
        choices=("auto", "letters"),
    )
    recipe: str | None = option(
        None,
        "Train a model on the corpus by this recipe, even for English. Default: mono, if one is "
        "trained.",
        choices=("mono", "triphone", "lda", "sat"),
    )


class Aligner(NamedTuple):
    model: Model
    is_trained: bool


def choose_aligner(corpus: Corpus, given: Mapping[str, Any]) -> Aligner:
    transcripts = [u.words for u in corpus.utterances]
    by_letters = given.get("units") == "letters"
    of_audio = all(u.features is None for u in corpus.utterances)
    english = of_audio and not by_letters and is_english(transcripts)
    if by_letters or not (english or corpus.lexicon):
        if _share_of_enough(corpus, spelling_lexicon(transcripts), _TOKENS_OF_A_LETTER) >= 1:
            return Aligner(_trained_on(corpus, given, units="letters"), True)
        logger.warning(
            "there is too little speech to train a model of its letters, so the English model is "
            "borrowed: words are romanised, and their phones are English ones"
        )
        return Aligner(borrowed(load_model(ENGLISH), transcripts), False)
    lexicon = corpus.lexicon or {}
    is_whole = _covered(corpus, lexicon) >= _LEAST_COVERED
    is_enough = "lexicon" in given and is_whole and _share_of_enough(corpus, lexicon) >= 1
    if not english or is_enough or "recipe" in given:
        lexicon = lexicon if is_whole or not english else {**cmudict(), **lexicon}
        _refuse_too_little(corpus := replace(corpus, lexicon=lexicon))
        return Aligner(_trained_on(corpus, given), True)
    logger.info("the text is English, so the model `english` aligns it")
    model = load_model(ENGLISH)
    return Aligner(
        with_more_words(model, lexicon, given["lexicon"]) if "lexicon" in given else model, False
    )


def _trained_on(corpus: Corpus, given: Mapping[str, Any], **options: Any) -> Model:
    from segjax.training.train import train

    logger.info("a model of %s is trained on the corpus first", options.get("units", "phones"))
    options |= {"recipe": given.get("recipe", "mono"), "labels": "transcripts"}
    options["feature_cache"] = given.get("feature_cache")
    checkpoint = as_path(given["out"]) / WORKSPACE / f"{run_key(given, corpus)}.checkpoint"
    try:
        return train(corpus, checkpoint=checkpoint, **options)
    except Unreadable as error:
        corpus = readable(corpus, error)
        spelled = spelling_lexicon(u.words for u in corpus.utterances)
        _refuse_too_little(replace(corpus, lexicon=spelled) if "units" in options else corpus)
        return train(corpus, checkpoint=checkpoint, **options)


def _words(corpus: Corpus, lexicon: Lexicon) -> list[str]:
    return [word for u in in_words_of(lexicon, corpus.utterances) for word in u.words or ()]


def _covered(corpus: Corpus, lexicon: Lexicon) -> float:
    words = _words(corpus, lexicon) if lexicon else []
    return sum(word in lexicon for word in words) / max(len(words), 1)


def _share_of_enough(corpus: Corpus, lexicon: Lexicon, tokens: int = _TOKENS_OF_A_PHONE) -> float:
    """Returns the speech as a share of the least that training needs.

    A model that has heard each phone only a few times fits any alignment, and so passes it.
    """
    known = (word for word in _words(corpus, lexicon) if word in lexicon)
    phones = Counter(phone for word in known for phone in lexicon[word][0])
    return phones.total() / (tokens * max(len(phones), 1))


def _refuse_too_little(corpus: Corpus) -> None:
    if 0 < (share := _share_of_enough(corpus, corpus.lexicon or {})) < 1:
        words = len(_words(corpus, corpus.lexicon or {}))
        raise InputError(
            f"{words} words are too little speech to train an aligner on: it needs "
            f"{_TOKENS_OF_A_PHONE} examples of each phone on average, which is at least "
            f"{math.ceil(words / share)} words here, and about three minutes of English; "
            "add recordings, give --model_dir, or borrow the English model with --units=letters"
        )
