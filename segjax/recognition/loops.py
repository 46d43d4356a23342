"""Searching a loop of words: exactly if it is small, and otherwise with a beam."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from segjax.corpus.feature_set import FeatureSet
from segjax.errors import InputError, abridged
from segjax.formats.lattice import NON_WORDS, Lattice, Link
from segjax.formats.records import END, START, Words
from segjax.graphs import networks
from segjax.graphs.inventory import Inventory
from segjax.graphs.lexical_tree import LexicalTree
from segjax.language.ngram import NGram
from segjax.lattices.confidence import TimedWord
from segjax.lattices.minimum_risk import least_risky_links
from segjax.lattices.paths import apply_ngram, best_paths, with_path
from segjax.model.language import Language
from segjax.model.model import Model, with_lexicon
from segjax.options import option
from segjax.recognition.link_scores import with_new_acoustics
from segjax.search.beam import Pruning, beam_paths
from segjax.search.forced import aligned_times, times_of
from segjax.search.graph_cache import cached_tree
from segjax.search.paths import search, whole_utterances
from segjax.search.spans import FrameSpan, best_spans, link_spans, word_spans
from segjax.search.word_ends import Result
from segjax.tasks.options import DecoderOptions

logger = logging.getLogger(__name__)

T = TypeVar("T")

EXACT_WORDS = 1000  # the largest loop that is searched exactly unless a user asks
_EXACT_CELLS = 1 << 28  # frames × nodes
_BEAM, _BEAM_IN_WEIGHTS, MAX_ACTIVE = 200.0, 14.0, 1024
_FIRST_PASS_ACTIVE, _MANY_STATES = 256, 500
_ROUNDING = 0.01
LARGE_VOCABULARY, LARGE_MAX_ACTIVE = networks.MAX_LOOP_WORDS, 2048


@dataclass(frozen=True)
class Decoding(DecoderOptions):
    grammar: str = option(
        "auto",
        "One word, a loop of words, a loop of units such as phones, or one unit for each marked "
        "segment. auto: as the training transcripts were.",
        choices=("auto", "word", "loop", "unit_loop", "segments"),
    )
    lm_weight: float | None = option(None, "Default: the model's.", minimum=0)
    word_penalty: float | None = option(None, "Default: the model's.")
    nbest: int = option(1, "Hypotheses to list for each utterance.", minimum=1, maximum=10_000)
    lattices: bool = option(False, "Make word lattices.")
    lattice_beam: float = option(
        60.0, "How far below the best a lattice's paths may score.", minimum=0, maximum=1e30
    )
    search: str = option(
        "auto",
        "How a loop is searched. auto: exactly if it is small and has no triphones, unless only "
        "the beam can give what is asked for.",
        choices=("auto", "exact", "beam"),
    )
    beam: float | None = option(
        None,
        f"How far below the best a path may score and live. Default: {_BEAM:g}, or "
        f"{_BEAM_IN_WEIGHTS:g} language weights if that is more.",
        minimum=0,
        maximum=1e30,
    )
    max_active: int | None = option(
        None,
        f"The most tokens in a frame; the search's time grows with it. Default: {MAX_ACTIVE}, or "
        f"{LARGE_MAX_ACTIVE} for more than {LARGE_VOCABULARY:,} words.",
        minimum=1,
        maximum=1 << 18,
    )
    decision: str = option(
        "auto",
        "Which path of a loop is the result: the likeliest, or the one with the likeliest words "
        f"(minimum Bayes risk). auto: the second for more than {LARGE_VOCABULARY:,} words.",
        choices=("auto", "best_path", "minimum_risk"),
    )
    adapt_means: bool = option(
        True, "For a sat model of Gaussian mixtures: also adapt its means to each speaker, by MLLR."
    )


class Hypothesis(NamedTuple):
    """score: of the words' path; −inf if there is none. nbest: (words, score), best first."""

    words: Words
    score: float
    nbest: tuple[tuple[Words, float], ...] = ()
    lattice: Lattice | None = None


class Answer(NamedTuple):
    """A hypothesis, and its words' times if they were asked for.

    partial: whether the search reached no final state.
    """

    hypothesis: Hypothesis
    timed: tuple[TimedWord, ...] = ()
    partial: bool = False


def search_loop(
    model: Model, speech: FeatureSet, kind: str, decoding: Decoding, timed: bool = False
) -> list[Answer | None]:
    """Returns each utterance's answer, or None if no path fits.

    kind: "word" allows exactly one word.
    """
    language = model.language
    weight = language.lm_weight if decoding.lm_weight is None else decoding.lm_weight
    penalty = language.word_penalty if decoding.word_penalty is None else decoding.word_penalty
    shown = decoding.lattices or decoding.nbest > 1
    if shown and (reserved := NON_WORDS.intersection(language.vocabulary)):
        logger.warning("the word %s means silence in a lattice, and is lost there", min(reserved))
    large = len(language.vocabulary) > LARGE_VOCABULARY
    by_risk = kind != "word" and (
        large if decoding.decision == "auto" else decoding.decision != "best_path"
    )
    wants_lattice, rescored = shown or timed or by_risk, _has_segments(model)
    exact = _searched_exactly(model, speech, decoding, kind, wants_lattice)
    beam = default_beam(weight) if decoding.beam is None else decoding.beam
    margin = decoding.lattice_beam if wants_lattice or rescored else None
    tokens = decoding.max_active or default_max_active(language)
    pruning = Pruning(weight, penalty, beam, tokens, margin)
    untimed: dict[int, tuple[list[FrameSpan], Lattice]] = {}

    def answer(index: int, found: Result) -> Answer:
        spans, score, complete, lattice = found
        nbest = ranked((tuple(span.label for span in spans), score), lattice, decoding.nbest)
        with_pauses = rescored and not exact[index]
        if by_risk and lattice and (links := least_risky_links(lattice)):
            spans, score = link_spans(links, lattice, model.front_end)
            with_pauses = lattice.pauses is None
        words = tuple(span.label for span in spans)
        times: tuple[TimedWord, ...] = ()
        if timed and lattice and with_pauses:
            untimed[index] = (spans, lattice)
        elif timed and lattice:
            times = times_of(model, speech, index, spans, lattice)
        hypothesis = Hypothesis(words, score, nbest, lattice if decoding.lattices else None)
        return Answer(hypothesis, times, not complete)

    answers: dict[int, Answer] = {}
    results: dict[int, Result] = {}
    if len(chosen := np.flatnonzero(~exact | wants_lattice)):
        tree = _tree(model.inventory, language, kind)
        if rescored or exact.any():
            results = _with_segments(
                model, speech, beam_paths(model, speech, tree, pruning, chosen)
            )
        else:  # each lattice can go as soon as it has been read
            answers = beam_paths(model, speech, tree, pruning, chosen, answer)
    if exact.any():
        results |= _exact_results(model, speech.only(exact), kind, pruning, results)
    answers |= {index: answer(index, found) for index, found in results.items()}
    for index, times in aligned_times(model, speech, untimed).items():
        answers[index] = answers[index]._replace(timed=times)
    return [answers.get(index) for index in range(len(speech.utterances))]


def _exact_results(
    model: Model, speech: FeatureSet, kind: str, pruning: Pruning, pruned: dict[int, Result]
) -> dict[int, Result]:
    """Returns the exact search's paths. Each gets any lattice of the beam's, and is put into it."""
    ngram, words = _ngram(model.language, kind), model.language.vocabulary
    network = networks.word_loop(model.inventory, words, ngram, *pruning[:2])
    cuts = whole_utterances(speech, network)
    found = search(model, speech, cuts, lambda e, path: (word_spans(e, path), path.score))
    results, missed = {}, {}
    for index, (spans, score) in ((i, x) for i, x in enumerate(found) if x):
        beamed = pruned.get(index)
        results[index] = Result(spans, score, True, beamed and beamed.lattice)
        if beamed and beamed.lattice and beamed.score < score - _ROUNDING:
            frames = [0, *(span.first for span in spans), *[cuts[index].length] * 2]
            said = [START, *(span.label for span in spans), END]
            links = [Link(node, node + 1, word, 0.0, 0.0) for node, word in enumerate(said)]
            times = list(map(model.front_end.boundary_time, frames))
            missed[beamed.lattice.id] = (index, apply_ngram(Lattice("", times, links), ngram))
    chains = {name: chain for name, (_, chain) in missed.items()}
    for name, chain in with_new_acoustics(model, speech, chains):
        index, lattice = missed[name][0], results[missed[name][0]].lattice
        results[index] = results[index]._replace(lattice=lattice and with_path(lattice, chain))
    return results


def ranked(
    best: tuple[Words, float], lattice: Lattice | None, count: int
) -> tuple[tuple[Words, float], ...]:
    """Returns an N-best list that starts with `best`, however a tie would fall."""
    others = best_paths(lattice, count) if lattice and count > 1 else []
    return (best, *(path for path in others if path[0] != best[0]))[:count]


def first_pass(model: Model, speech: FeatureSet) -> list[Words | None]:
    """Returns the words of a narrow search, for a `sat` model to adapt to."""
    if model.language.grammar == "unit_loop" or not model.language.vocabulary:
        return [None] * len(speech.utterances)
    found = narrow_search(
        model, speech, _FIRST_PASS_ACTIVE, None, lambda _, x: tuple(span.label for span in x.words)
    )
    return [found.get(index, ()) for index in range(len(speech.utterances))]


def narrow_search(
    model: Model,
    speech: FeatureSet,
    max_active: int,
    lattice_beam: float | None,
    read: Callable[[int, Result], T],
) -> dict[int, T]:
    """Returns `beam_paths` through the model's grammar, with so few tokens that scoring dominates.

    So a large model scores every other frame, and a state by its best component.
    """
    language, skips_frames = model.language, model.num_states > _MANY_STATES
    if skips_frames and model.options.scoring == "mix":
        options = dataclasses.replace(model.options, scoring="max_weighted")
        model = dataclasses.replace(model, options=options)
    weights = (language.lm_weight, language.word_penalty, default_beam(language.lm_weight))
    tree = _tree(model.inventory, language, language.grammar)
    pruning = Pruning(*weights, max_active, lattice_beam, skips_frames)
    return beam_paths(model, speech, tree, pruning, read=read)


def default_max_active(language: Language) -> int:
    return LARGE_MAX_ACTIVE if len(language.vocabulary) > LARGE_VOCABULARY else MAX_ACTIVE


def default_beam(lm_weight: float) -> float:
    return max(_BEAM, _BEAM_IN_WEIGHTS * lm_weight)


def with_units_as_words(model: Model) -> Model:
    units = model.inventory.phones
    language = dataclasses.replace(
        model.language, vocabulary=units, ngram=model.language.unit_ngram
    )
    return dataclasses.replace(
        with_lexicon(model, model.inventory.units_as_words()), language=language
    )


def word_ngram(language: Language) -> NGram:
    """Returns the n-gram as the searches apply it.

    A large lexicon may hold thousands of words that it lacks. With all of <unk>'s probability each
    would be among the commonest words, so there they share it.
    """
    assert language.ngram is not None
    if len(language.vocabulary) <= networks.MAX_LOOP_WORDS:
        return language.ngram
    return language.ngram.sharing_unknown(len(language.ngram.lacking(language.vocabulary)))


def _ngram(language: Language, kind: str) -> NGram:
    if kind != "word":
        return word_ngram(language)
    words = language.vocabulary
    log_probs: dict[Words, float] = {(word,): -math.inf for word in (START, END, *words)}
    return NGram(log_probs | {pair: 0.0 for w in words for pair in ((START, w), (w, END))}, {})


@functools.lru_cache(maxsize=2)  # a `sat` model's passes search one graph, and spotting's two
def _tree(inventory: Inventory, language: Language, kind: str) -> LexicalTree:
    return cached_tree(inventory, language.vocabulary, _ngram(language, kind))


def _searched_exactly(
    model: Model, speech: FeatureSet, decoding: Decoding, kind: str, wants_lattice: bool
) -> np.ndarray:
    """Returns [U] whether each utterance's result is that of the exact search."""
    inventory, words, lengths = model.inventory, model.language.vocabulary, speech.features.lengths
    pruned = decoding.beam is not None or decoding.max_active is not None
    if decoding.search == "exact":
        if pruned:
            raise InputError("search=exact: takes no beam and no max_active")
        return np.ones(len(lengths), bool)
    large = inventory.tree or len(words) > EXACT_WORDS
    # Only the exact search can score segments, and only the beam has lattices and long histories.
    needs_beam = not _has_segments(model) and (
        wants_lattice or _ngram(model.language, kind).order > 2
    )
    if decoding.search == "beam" or pruned or large or needs_beam:
        return np.zeros(len(lengths), bool)
    units = (unit for word in words for pron in inventory.lexicon[word] for unit in pron)
    return lengths * sum(len(inventory.units[unit].states) for unit in units) <= _EXACT_CELLS


def _has_segments(model: Model) -> bool:
    """Returns whether it scores more than frames, which the beam search cannot."""
    parameters = model.parameters
    return parameters.timing.log_duration is not None or parameters.boundaries is not None


def _with_segments(model: Model, speech: FeatureSet, found: dict[int, Result]) -> dict[int, Result]:
    """Returns each result after the whole model has scored its lattice's links,
    if it has segments.
    """
    index = {speech.utterances[i].id: i for i in found if _has_segments(model)}
    lattices = {name: lattice for name, i in index.items() if (lattice := found[i].lattice)}
    paths, unfit = dict(found), []
    for name, lattice in with_new_acoustics(model, speech, lattices):
        if best := best_spans(lattice, model.front_end):
            paths[index[name]] = Result(*best, found[index[name]].complete, lattice)
        else:
            unfit.append(name)
    if unfit:
        logger.warning(
            "no path of the lattice fits the segment model, so the frame scores stand: %s",
            abridged(unfit),
        )
    return paths
