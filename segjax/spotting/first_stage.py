"""Keyword spotting, first stage: a narrow beam search, and the keywords in its lattices.

The search is of the model's commonest words, and of fillers, which stand for all other sounds.
Rarer keywords get a slower one, of the whole lexicon. Neither knows the keywords, so no keyword's
hits depend on the rest. The fillers are the model's phones or, with whole words, each state.

A putative hit's score is lm_weight · log(p / (1 − p)), where p is the share of the lattice's paths
that say the keyword there. That is the log-likelihood ratio of the paths with it to those without.
"""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from segjax.adaptation.speakers import by_adaptation, fit_speakers
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.formats.records import Words
from segjax.graphs.inventory import SILENCE, Pronunciations, left_to_right
from segjax.language.ngram import NGram
from segjax.language.text import Normaliser
from segjax.lattices.confidence import acoustic_scale, phrases
from segjax.metrics.detection import Hit
from segjax.model.model import Model, with_lexicon, with_parameters
from segjax.model.new_words import with_new_words
from segjax.options import option
from segjax.recognition.loops import first_pass, narrow_search, word_ngram
from segjax.search.spans import FrameSpan, seconds
from segjax.search.word_ends import Result
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions

_COMMON_WORDS, _MAX_ACTIVE = 15_000, 512
_RAREST = 1e-4  # that any word is taken to be, unless there are more than those
_ADAPTING = (3000, 3000)  # frames of each voice, in each pass
_TIE_BREAK = 1e-3  # for each second


@dataclass(frozen=True)
class Spotting(DecoderOptions):
    threshold: float = option(0.0, "The lowest score of a hit that is reported.")
    filler_penalty: float = option(4.0, "What each filler costs, in language weights.", minimum=0)
    keyword_bonus: float = option(
        10.0,
        "How far below the best path a keyword may score, in language weights. More gives more "
        "putative hits.",
        minimum=0,
    )


def spotting_features(
    model: Model, utterances: Sequence[Utterance], options: Spotting
) -> FeatureSet:
    """Returns `model_features`, with a `sat` model adapted to only a little of each voice."""
    adapter = functools.partial(fit_speakers, passes=_ADAPTING)
    model = _with_fillers(model, True, options.filler_penalty)
    return model_features(model, utterances, options, first_pass, adapter, skip_speechless=True)


def putative_hits(
    model: Model, speech: FeatureSet, keywords: Sequence[str], options: Spotting
) -> list[Hit]:
    """Returns every keyword in each utterance's lattice, whatever its score."""
    weight, features = 1 / acoustic_scale(model.language.lm_weight), speech.features
    margin = options.keyword_bonus * weight

    def read(wanted: Mapping[str, Words], index: int, result: Result) -> list[Hit]:
        assert result.lattice is not None
        found = []
        for keyword, *times, chance in phrases(result.lattice, wanted):
            span = FrameSpan(keyword, *map(model.front_end.boundary_frame, times))
            start, end = seconds(
                span, features.lengths[index], features.durations[index], model.front_end
            )
            # The lattice knows nothing beyond its margin, so the surest hits tie. Rounding noise
            # must not rank those, and the longer comes first.
            ratio = weight * (math.log(chance) - math.log(max(1 - chance, 1e-300)))
            score = round(min(ratio, margin), 2) + _TIE_BREAK * (end - start)
            found.append(Hit(speech.utterances[index].id, keyword, start, end, score))
        return found

    hits: dict[int, list[Hit]] = {}
    for searched, wanted in _searches(model, keywords, options.filler_penalty):
        for part in by_adaptation(searched, speech):
            found = narrow_search(*part, _MAX_ACTIVE, margin, functools.partial(read, wanted))
            hits |= {index: hits.get(index, []) + own for index, own in found.items()}
    order = operator.attrgetter("start", "end", "keyword")
    return [hit for index in sorted(hits) for hit in sorted(hits[index], key=order)]


def _searches(
    model: Model, keywords: Sequence[str], penalty: float
) -> list[tuple[Model, Mapping[str, Words]]]:
    """Returns the model of each search, with the words of its keywords.

    A keyword whose pronunciation is a guess has a search of its own, so that it changes no other.
    """
    if not keywords:
        raise InputError("keywords: give at least one")
    lexicon, common = model.inventory.lexicon, set(_words(model, True))
    groups: dict[tuple[Model, bool, Words], dict[str, Words]] = {}
    for keyword in keywords:
        words = (keyword,) if keyword in lexicon else tuple(keyword.split())
        key = (model, common.issuperset(words), Words())
        if not lexicon.keys() >= set(words):
            guessing = with_new_words(model, [words])[0]
            words = Normaliser(guessing.inventory.lexicon).words(words)
            key = (guessing, True, words)
        if not words or not key[0].inventory.lexicon.keys() >= set(words):
            raise InputError(f"keyword {keyword}: is not in the model's lexicon; see --lexicon")
        groups.setdefault(key, {})[keyword] = words
    return [
        (_with_fillers(own, only_common, penalty, *more), wanted)
        for (own, only_common, more), wanted in groups.items()
    ]


def _words(model: Model, only_common: bool) -> list[str]:
    words = [word for word, prons in model.inventory.lexicon.items() if prons != ((SILENCE,),)]
    if not (only_common and len(words) > _COMMON_WORDS):
        return words
    words, language = list(model.language.vocabulary), model.language
    chances = word_ngram(language).unigram_log_probs(words) if language.ngram else np.zeros(0)
    return [words[index] for index in np.argsort(-chances, kind="stable")[:_COMMON_WORDS]]


@functools.lru_cache(maxsize=2)  # adapting and spotting search one graph
def _with_fillers(model: Model, only_common: bool, penalty: float, *more: str) -> Model:
    """Returns the model with a loop of its words, of `more` of them, and of fillers.

    Fillers' names start with a tab, which no keyword has.
    """
    inventory, language = model.inventory, model.language
    if inventory.whole_words:
        units = {f"\t{state}": left_to_right([state]) for state in range(inventory.num_states)}
        fillers: dict[str, Pronunciations] = {name: ((name,),) for name in units}
    else:
        spoken = inventory.units_as_words().lexicon.items()
        units, fillers = {}, {f"\t{name}": prons for name, prons in spoken if name != SILENCE}
    inventory = replace(
        inventory, units={**inventory.units, **units}, lexicon={**inventory.lexicon, **fillers}
    )

    words = [*_words(model, only_common), *more]
    floors = dict.fromkeys(words, math.log(_RAREST / max(len(words) / _COMMON_WORDS, 1)))
    floors |= dict.fromkeys(fillers, -penalty)
    even: dict[Words, float] = {(word,): -math.log(len(floors)) for word in language.vocabulary}
    ngram = (word_ngram(language) if language.ngram else NGram(even, {})).of_words(floors)
    language = replace(language, grammar="loop", vocabulary=tuple(floors), ngram=ngram)
    # Fillers have no shape or duration, so segment scores would favour one side.
    model = with_parameters(with_lexicon(model, inventory), boundaries=None)
    return replace(model, language=language)
