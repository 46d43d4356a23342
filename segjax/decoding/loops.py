"""Searching a loop of words: exactly if it is small, and otherwise with a beam."""

import dataclasses
import functools
import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.confidence import TimedWord, timed_words
from segjax.decoding.forced import aligned_times
from segjax.decoding.graph_cache import cached_tree
from segjax.decoding.lattice_search import best_paths
from segjax.decoding.lattices import Grammar, make_lattice
from segjax.decoding.link_scores import with_new_acoustics
from segjax.decoding.minimum_risk import least_risky_links
from segjax.decoding.pruned import Pruning, beam_paths
from segjax.decoding.search import Found, search
from segjax.decoding.setup import DecoderOptions, with_lexicon
from segjax.decoding.spans import FrameSpan, best_spans, link_spans, word_spans
from segjax.errors import InputError, abridged
from segjax.formats.lattice import NON_WORDS, Lattice
from segjax.formats.records import END, START, Words
from segjax.graphs import networks
from segjax.graphs.inventory import Inventory
from segjax.graphs.lexical_tree import LexicalTree
from segjax.language.ngram import NGram
from segjax.model.language import Language
from segjax.model.model import Model
from segjax.options import option
from segjax.trellis.beam import Weights

logger = logging.getLogger(__name__)

EXACT_WORDS = 1000  # the largest loop that is searched exactly unless a user asks
_EXACT_CELLS = 1 << 28  # frames × nodes
_BEAM, _BEAM_IN_WEIGHTS, MAX_ACTIVE = 200.0, 16.0, 1024
_FIRST_PASS_ACTIVE = 384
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
        60.0, "How far below the best a lattice's paths may score.", minimum=0
    )
    search: str = option(
        "auto",
        "How a loop is searched. auto: with a beam if the graph is large, has triphones, or if "
        "--beam or --max_active is given.",
        choices=("auto", "exact", "beam"),
    )
    beam: float | None = option(
        None,
        f"How far below the best a path may score and live. Default: {_BEAM:g}, or "
        f"{_BEAM_IN_WEIGHTS:g} language weights if that is more.",
        minimum=0,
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
    """For each utterance; None if no path fits. kind: "word" allows exactly one word."""
    language = model.language
    weight = language.lm_weight if decoding.lm_weight is None else decoding.lm_weight
    penalty = language.word_penalty if decoding.word_penalty is None else decoding.word_penalty
    shown = decoding.lattices or decoding.nbest > 1
    if shown and (reserved := NON_WORDS.intersection(language.vocabulary)):
        logger.warning("the word %s means silence in a lattice, and is lost there", min(reserved))
    if timed and decoding.search == "exact" and model.inventory.tree:
        logger.warning("search=exact: triphones get no lattice, and so no times or confidences")
        timed = False
    large = len(language.vocabulary) > LARGE_VOCABULARY
    by_risk = kind != "word" and (
        large if decoding.decision == "auto" else decoding.decision != "best_path"
    )
    wants_lattice = shown or timed or by_risk
    partial: set[int] = set()
    untimed: dict[int, tuple[list[FrameSpan], Lattice]] = {}

    def answer(
        index: int,
        spans: list[FrameSpan],
        score: float,
        lattice: Lattice | None,
        with_pauses: bool = False,
    ) -> Answer:
        nbest = ranked((tuple(span.label for span in spans), score), lattice, decoding.nbest)
        if by_risk and lattice and (links := least_risky_links(lattice)):
            spans, score = link_spans(links, lattice, model.front_end)
            with_pauses = lattice.pauses is None
        words = tuple(span.label for span in spans)
        hypothesis = Hypothesis(words, score, nbest, lattice if decoding.lattices else None)
        times: tuple[TimedWord, ...] = ()
        if timed and lattice and with_pauses:
            untimed[index] = (spans, lattice)
        elif timed and lattice:
            times = timed_words(spans, lattice, speech.features, index, model.front_end)
        return Answer(hypothesis, times, index in partial)

    answers: list[Answer | None] = [None] * len(speech.utterances)
    exact = _searched_exactly(model, speech, decoding)
    if exact.any():
        networks.refuse_large_loop(len(language.vocabulary))
        table = _ngram(language, kind).bigram_table(language.vocabulary)
        grammar = Grammar(language.vocabulary, table, weight, penalty)
        network = networks.loop_network(model.inventory, grammar.words, grammar.weights)

        def read(excerpt: Excerpt, found: Found) -> None:
            index, ends = excerpt.utterance, found.word_ends
            about = (excerpt.length, grammar, decoding.lattice_beam, model.front_end)
            lattice = ends and make_lattice(speech.utterances[index].id, ends, *about)
            spans = word_spans(excerpt, found.path)
            answers[index] = answer(index, spans, float(found.path.score), lattice or None)

        lengths = speech.features.lengths.tolist()
        excerpts = [Excerpt(i, 0, lengths[i], network) for i in np.flatnonzero(exact).tolist()]
        search(model, speech, excerpts, read, word_ends=wants_lattice)
    if not exact.all():
        beam = default_beam(weight) if decoding.beam is None else decoding.beam
        rescored = _has_segments(model)
        pruning = Pruning(
            Weights(weight, penalty, beam),
            decoding.max_active or default_max_active(language),
            decoding.lattice_beam if wants_lattice or rescored else None,
        )
        tree = _tree(model.inventory, language, kind)
        held: dict[int, tuple] = {}
        for index, found in beam_paths(
            model, speech, tree, pruning, np.flatnonzero(~exact).tolist()
        ):
            if found and not found.complete:
                partial.add(index)
            if found and rescored:
                held[index] = (found.words, found.score, found.lattice)
            elif found:
                answers[index] = answer(index, found.words, found.score, found.lattice)
        for index, (spans, score, lattice) in _with_segments(model, speech, held).items():
            answers[index] = answer(index, spans, score, lattice, lattice.pauses is None)
    times = aligned_times(model, speech, untimed) if untimed else {}
    return [a._replace(timed=times[i]) if a and i in times else a for i, a in enumerate(answers)]


def ranked(
    best: tuple[Words, float], lattice: Lattice | None, count: int
) -> tuple[tuple[Words, float], ...]:
    """An N-best list that starts with `best`, however a tie would fall."""
    others = best_paths(lattice, count) if lattice and count > 1 else []
    return (best, *(path for path in others if path[0] != best[0]))[:count]


def first_pass(model: Model, speech: FeatureSet) -> list[Words | None]:
    """A narrow search, for a `sat` model to adapt to."""
    if model.language.grammar == "unit_loop" or not model.language.vocabulary:
        return [None] * len(speech.utterances)
    language = model.language
    weights = Weights(language.lm_weight, language.word_penalty, default_beam(language.lm_weight))
    tree = _tree(model.inventory, language, language.grammar)
    words: list[Words | None] = [()] * len(speech.utterances)
    for index, found in beam_paths(
        model, speech, tree, Pruning(weights, _FIRST_PASS_ACTIVE), range(len(words))
    ):
        words[index] = tuple(span.label for span in found.words) if found else ()
    return words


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
    """The n-gram as the searches apply it.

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


@functools.lru_cache(maxsize=1)  # both passes of a `sat` model search one graph
def _tree(inventory: Inventory, language: Language, kind: str) -> LexicalTree:
    return cached_tree(inventory, language.vocabulary, _ngram(language, kind))


def _searched_exactly(model: Model, speech: FeatureSet, decoding: Decoding) -> np.ndarray:
    """[U] whether each utterance takes the exact search."""
    inventory, words, lengths = model.inventory, model.language.vocabulary, speech.features.lengths
    pruned = decoding.beam is not None or decoding.max_active is not None
    if decoding.search == "exact":
        if pruned:
            raise InputError("search=exact: takes no beam and no max_active")
        if inventory.tree and (
            decoding.lattices or decoding.nbest > 1 or decoding.decision == "minimum_risk"
        ):
            raise InputError(
                "search=exact: lattices, N-best lists and minimum_risk of triphones need the beam"
            )
        return np.ones(len(lengths), bool)
    if decoding.search == "beam" or pruned or inventory.tree or len(words) > EXACT_WORDS:
        return np.zeros(len(lengths), bool)
    units = (unit for word in words for way in inventory.lexicon[word] for unit in way)
    return lengths * sum(len(inventory.units[unit].states) for unit in units) <= _EXACT_CELLS


def _has_segments(model: Model) -> bool:
    """Whether it scores more than frames, which the beam search cannot."""
    parameters = model.parameters
    return parameters.timing.log_duration is not None or parameters.boundaries is not None


def _with_segments(model: Model, speech: FeatureSet, paths: dict[int, tuple]) -> dict[int, tuple]:
    """Each (words, score, lattice) after the whole model has scored the lattice's links."""
    index = {speech.utterances[i].id: i for i in paths}
    lattices = {name: paths[i][-1] for name, i in index.items()}
    paths, unfit = dict(paths), []
    for name, lattice in with_new_acoustics(model, speech, lattices):
        if best := best_spans(lattice, model.front_end):
            paths[index[name]] = (*best, lattice)
        else:
            unfit.append(name)
    if unfit:
        logger.warning(
            "no path of the lattice fits the segment model, so the frame scores stand: %s",
            abridged(unfit),
        )
    return paths
