"""Keyword spotting, first stage: a narrow beam search, and the keywords in its lattices.

The search is of all the lexicon's words, and of fillers, which stand for all other sounds. It does
not know the keywords, so no keyword's hits depend on the rest. The fillers are the model's phones
or, if it has whole words, each of its states alone.

A putative hit's score is lm_weight · log(p / (1 − p)), where p is the share of the lattice's paths
that say the keyword there. That is the log-likelihood ratio of the paths with it to those without.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from segjax.adaptation.speakers import by_adaptation, fit_speakers
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.formats.records import Words
from segjax.graphs.inventory import SILENCE, Pronunciations, left_to_right
from segjax.language.ngram import NGram
from segjax.lattices.confidence import acoustic_scale, phrases
from segjax.metrics.detection import Hit
from segjax.model.model import Model, with_parameters
from segjax.options import option
from segjax.recognition.loops import first_pass, narrow_search, word_ngram
from segjax.search.spans import FrameSpan, seconds
from segjax.search.word_ends import Result
from segjax.tasks import DecoderOptions, model_features, with_lexicon

_MAX_ACTIVE = 512
_RAREST = 1e-4  # that any word is taken to be, unless there are over 10,000
_ADAPTING = (3000, 3000)  # frames of each voice, in each pass
_TIE_BREAK = 1e-3  # for each second


@dataclass(frozen=True)
class Spotting(DecoderOptions):
    threshold: float = option(0.0, "The lowest score of a hit that is reported.")
    background_threshold: float = option(
        2.5,
        "The lowest score, in language weights, of a hit hardly louder than the background.",
    )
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
    """`model_features`, with a `sat` model adapted to only a little of each voice."""
    adapter = functools.partial(fit_speakers, passes=_ADAPTING)
    model = _with_fillers(model, options.filler_penalty)
    return model_features(model, utterances, options, first_pass, adapter, speech_only=True)


def putative_hits(
    model: Model, speech: FeatureSet, keywords: Sequence[str], options: Spotting
) -> list[Hit]:
    """Every keyword in each utterance's lattice, whatever its score."""
    spelled = _as_words(model, keywords)
    model = _with_fillers(model, options.filler_penalty)
    weight, features = 1 / acoustic_scale(model.language.lm_weight), speech.features
    margin = options.keyword_bonus * weight

    def read(index: int, result: Result) -> list[Hit]:
        assert result.lattice is not None
        found = []
        for keyword, *times, chance in phrases(result.lattice, spelled):
            span = FrameSpan(keyword, *map(model.front_end.boundary_frame, times))
            start, end = seconds(
                span, features.lengths[index], features.durations[index], model.front_end
            )
            # The lattice knows nothing beyond its margin, so the surest hits tie. Rounding noise
            # must not rank those, and the longer comes first.
            ratio = weight * (math.log(chance) - math.log(max(1 - chance, 1e-300)))
            score = round(min(ratio, margin), 2) + _TIE_BREAK * (end - start)
            found.append(Hit(speech.utterances[index].id, keyword, start, end, score))
        return sorted(found, key=lambda hit: (hit.start, hit.end, hit.keyword))

    hits: dict[int, list[Hit]] = {}
    for own_model, own_speech in by_adaptation(model, speech):
        hits |= narrow_search(own_model, own_speech, _MAX_ACTIVE, margin, read)
    return [hit for index in sorted(hits) for hit in hits[index]]


def _as_words(model: Model, keywords: Sequence[str]) -> Mapping[str, Words]:
    if not keywords:
        raise InputError("keywords: give at least one")
    lexicon = model.inventory.lexicon
    spelled = {name: (name,) if name in lexicon else tuple(name.split()) for name in keywords}
    for keyword, words in spelled.items():
        if not words or any(word not in lexicon for word in words):
            raise InputError(f"keyword {keyword}: is not in the model's lexicon; see --lexicon")
    return spelled


@functools.lru_cache(maxsize=1)  # adapting and spotting search one graph
def _with_fillers(model: Model, penalty: float) -> Model:
    """The model with a loop of all its words and of fillers.

    Fillers' names start with a tab, which no keyword has.
    """
    inventory, language = model.inventory, model.language
    if inventory.whole_words:
        units = {f"\t{state}": left_to_right([state]) for state in range(inventory.num_states)}
        fillers: dict[str, Pronunciations] = {name: ((name,),) for name in units}
    else:
        spoken = inventory.units_as_words().lexicon.items()
        units, fillers = {}, {f"\t{name}": ways for name, ways in spoken if name != SILENCE}
    inventory = replace(
        inventory, units={**inventory.units, **units}, lexicon={**inventory.lexicon, **fillers}
    )

    words = [word for word, ways in model.inventory.lexicon.items() if ways != ((SILENCE,),)]
    floors = dict.fromkeys(words, math.log(min(_RAREST, 1 / max(len(words), 1))))
    floors |= dict.fromkeys(fillers, -penalty)
    even: dict[Words, float] = {(word,): -math.log(len(floors)) for word in language.vocabulary}
    ngram = (word_ngram(language) if language.ngram else NGram(even, {})).of_words(floors)
    language = replace(language, grammar="loop", vocabulary=tuple(floors), ngram=ngram)
    # Fillers have no shape or duration, so segment scores would favour one side.
    model = with_parameters(with_lexicon(model, inventory), boundaries=None)
    return replace(model, language=language)
