"""Recognition: one word, a loop of words or units, or a label for each marked segment."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segjax.adaptation.means import with_adapted_means
from segjax.adaptation.speakers import by_adaptation
from segjax.batching.rows import Cut
from segjax.corpus.channels import whole_id
from segjax.corpus.feature_set import FeatureSet, frames_of
from segjax.corpus.utterances import Corpus, Utterance, transcript_fault, where
from segjax.errors import InputError, abridged
from segjax.formats.records import Words
from segjax.graphs import networks
from segjax.graphs.inventory import SILENCE
from segjax.lattices.confidence import TimedWord, acoustic_scale
from segjax.metrics import wer
from segjax.model.model import Model, with_history, with_lexicon
from segjax.recognition.loops import (
    Answer,
    Decoding,
    Hypothesis,
    first_pass,
    search_loop,
    with_units_as_words,
)
from segjax.search.paths import search, whole_utterances
from segjax.search.spans import seconds, word_spans
from segjax.tasks.features import model_features
from segjax.tasks.options import configure
from segjax.tasks.scorer import Scorer, scored_by
from segjax.trellis import Path

logger = logging.getLogger(__name__)

_RANKED = 10


@dataclass(frozen=True, eq=False)
class Recognition:
    """By utterance id. metrics: over those with a transcript, and empty if none has one.

    timed: each hypothesis's words with their times and confidences, if they were asked for.
    ranked: whether each is one label, so that the metrics say how high the right one stands.
    """

    hypotheses: Mapping[str, Hypothesis]
    references: Mapping[str, Words]
    speakers: Mapping[str, str | None]
    metrics: Mapping[str, Any]
    timed: Mapping[str, tuple[TimedWord, ...]] = field(default_factory=dict)
    ranked: bool = False


def decode(
    model: Model,
    corpus: Corpus,
    *,
    scorer: Scorer | None = None,
    timed: bool = False,
    **options: Any,
) -> Recognition:
    """Recognises each utterance. Transcripts are read only to score the result.

    scorer: features [T, F] → log scores [T, states], in place of the model's own.
    timed: whether to find word times and confidences too, which takes a lattice.
    options: the flags of `segjax decode`, such as `grammar`, `lm_weight`, `nbest` and `scoring`.
    """
    model, decoding = configure(model, Decoding, options)
    if model.history.get("needs_ngram") and decoding.grammar in ("auto", "loop"):
        raise InputError("this model comes with no language model; give an ARPA file as --ngram")
    if decoding.grammar == "segments":  # a mark may be of any sound
        model = with_history(model, speech_only=False)
    speech = model_features(model, corpus.utterances, decoding, first_pass, skip_speechless=True)
    model, speech = scored_by(scorer, model, speech)
    return recognise(model, corpus, speech, decoding, timed)


def recognise(
    model: Model, corpus: Corpus, speech: FeatureSet, decoding: Decoding, timed: bool = False
) -> Recognition:
    kind = model.language.grammar if decoding.grammar == "auto" else decoding.grammar
    if kind == "segments":
        return _classify_segments(model, corpus, speech)
    if kind == "unit_loop":
        references = _unit_references(model, corpus, speech.utterances)
        model = with_units_as_words(model)
    else:
        references = references_of(speech)
    if not model.language.vocabulary:
        raise InputError(f"grammar={kind}: the model has no words; use unit_loop or segments")

    if kind != "unit_loop":
        _report_unsayable(references, model.language.vocabulary)
    speech = with_adapted_means(model, speech) if decoding.adapt_means else speech
    parts = [
        _search_words(*part, decoding)
        if kind == "word"
        else search_loop(*part, kind, decoding, timed)
        for part in by_adaptation(model, speech)
    ]
    hypotheses, times, partial = {}, {}, []
    for utterance, speechless, *answers in zip(
        speech.utterances, speech.features.speechless, *parts, strict=True
    ):
        answer = next(filter(None, answers), None)
        if answer is None and not speechless:
            logger.warning(
                "%s: too short for any word, so its hypothesis is empty", where(utterance)
            )
        answer = answer or Answer(Hypothesis((), -np.inf))
        hypotheses[utterance.id], times[utterance.id] = answer.hypothesis, answer.timed
        partial += [where(utterance)] * answer.partial
    if partial:
        logger.warning(
            "the search reached no final state in %d of %d utterances, which get their best "
            "partial results; the speech may be cut off, or the beam too narrow: %s",
            len(partial),
            len(hypotheses),
            abridged(sorted(partial)),
        )
    if kind == "unit_loop":
        hypotheses = {k: _folded(h, corpus, keep_silence=False) for k, h in hypotheses.items()}
        for name, units in times.items():
            folded = (unit._replace(word=_fold(unit.word, corpus)) for unit in units)
            times[name] = tuple(unit for unit in folded if unit.word != SILENCE)
    speakers = {u.id: u.speaker for u in speech.utterances}
    return scored(hypotheses, references, speakers, kind == "word", times if timed else None)


def references_of(speech: FeatureSet) -> dict[str, Words]:
    """Returns the transcripts by id.

    A transcript of several channels does not say whose words are whose, so it is left out.
    """
    return {u.id: u.words for u in speech.utterances if u.words is not None and whole_id(u) == u.id}


def scored(
    hypotheses: Mapping[str, Hypothesis],
    references: Mapping[str, Words],
    speakers: Mapping[str, str | None],
    ranked: bool = False,
    timed: Mapping[str, tuple[TimedWord, ...]] | None = None,
) -> Recognition:
    figures: Mapping[str, Any] = {}
    if any(references.values()):
        if unscored := [name for name in hypotheses if name not in references]:
            logger.warning("not scored, for lack of a transcript: %s", abridged(unscored))
        best = {name: hypotheses[name].words for name in references}
        rankings = {name: [" ".join(w) for w, _ in hypotheses[name].nbest] for name in references}
        figures = wer.score(
            references,
            best,
            rankings=rankings if ranked else None,
            speakers=speakers,
            match_case=True,
        )
    return Recognition(hypotheses, references, speakers, figures, timed or {}, ranked)


def joined(parts: Sequence[Recognition], corpus: Corpus) -> Recognition:
    """Returns the results for some shares of a corpus, as one."""
    order = {utterance.id: number for number, utterance in enumerate(corpus.utterances)}

    def place(item: tuple[str, Any]) -> int:
        return order.get(item[0], order.get(item[0].rpartition("-")[0], 0))  # of which it is part

    hypotheses, references, speakers, timed = (
        dict(sorted((item for part in parts for item in getattr(part, name).items()), key=place))
        for name in ("hypotheses", "references", "speakers", "timed")
    )
    return scored(hypotheses, references, speakers, parts[0].ranked, timed)


def _search_words(model: Model, speech: FeatureSet, decoding: Decoding) -> list[Answer | None]:
    """Returns exactly one word in each utterance.

    Unless a beam is asked for, all words are ranked.
    """
    if decoding.search == "beam" or (decoding.beam, decoding.max_active) != (None, None):
        ranked = replace(decoding, nbest=max(decoding.nbest, _RANKED))
        return search_loop(model, speech, "word", ranked, timed=True)
    network = networks.choice_network(model.inventory, model.language.vocabulary)
    cuts = whole_utterances(speech, network, network.shortest)
    _report_stretched(speech, cuts)
    rank = _ranking(max(decoding.nbest, _RANKED))
    weight = model.language.lm_weight if decoding.lm_weight is None else decoding.lm_weight

    def read(cut: Cut, path: Path) -> Answer:
        best, (span,) = rank(cut, path), word_spans(cut, path)
        frames, duration = cut.stop, speech.features.durations[cut.utterance]
        first, stop = (edge * frames / cut.length for edge in span[1:])  # it may be stretched
        span = span._replace(first=int(first), stop=int(np.ceil(stop)))
        odds = np.exp([acoustic_scale(weight) * (score - best.score) for _, score in best.nbest])
        times = seconds(span, frames, duration, model.front_end)
        return Answer(best, (TimedWord(best.words[0], *times, float(1 / odds.sum())),))

    found = search(model, speech, cuts, read)
    if not decoding.lattices:
        return found
    looped = search_loop(model, speech, "word", replace(decoding, nbest=1))
    return [
        a and Answer(a.hypothesis._replace(lattice=b and b.hypothesis.lattice), a.timed)
        for a, b in zip(found, looped, strict=True)
    ]


def _ranking(count: int) -> Callable[[Cut, Path], Hypothesis]:
    def read(cut: Cut, path: Path) -> Hypothesis:
        words, slots = cut.network.words, cut.network.roles.slot
        scores = np.full(len(words), -np.inf)
        np.maximum.at(scores, slots[slots >= 0], np.asarray(path.ending)[slots >= 0])
        order = np.argsort(-scores, kind="stable")[:count]
        nbest = tuple(((words[i],), float(scores[i])) for i in order if scores[i] > -np.inf)
        return Hypothesis(*nbest[0], nbest)

    return read


def _report_unsayable(references: Mapping[str, Words], vocabulary: Words) -> None:
    known = set(" ".join(vocabulary).split())
    said = {word for words in references.values() for word in " ".join(words).split()}
    if lacking := sorted(said - known):
        logger.warning("transcripts' words outside the model's vocabulary: %s", abridged(lacking))


def _report_stretched(speech: FeatureSet, cuts: Sequence[Cut]) -> None:
    short = [t for t in cuts if 0 < t.stop - t.first < t.at_least]
    if short:
        logger.warning(
            "%d of %d are shorter than a model, the first being %s; their frames are repeated",
            len(short),
            len(cuts),
            where(speech.utterances[short[0].utterance]),
        )


def _fold(label: str, corpus: Corpus) -> str:
    label = corpus.scoring_map.get(label, label)
    return SILENCE if label in corpus.silence_labels else label


def _folded(hypothesis: Hypothesis, corpus: Corpus, keep_silence: bool) -> Hypothesis:
    """Returns the hypothesis with the labels that the corpus scores by.

    Alternatives that become alike count once.
    """

    def fold(words: Words) -> Words:
        return tuple(w for w in (_fold(w, corpus) for w in words) if keep_silence or w != SILENCE)

    nbest: dict[Words, float] = {}
    for words, score in hypothesis.nbest:
        nbest.setdefault(fold(words), score)
    return hypothesis._replace(words=fold(hypothesis.words), nbest=tuple(nbest.items()))


def _unit_references(
    model: Model, corpus: Corpus, utterances: Sequence[Utterance]
) -> dict[str, Words]:
    """Returns phone labels where the corpus has them, else each word's first pronunciation."""
    lexicon, references = model.inventory.lexicon, {}
    for u in utterances:
        labels = [mark.label for mark in u.phone_marks]
        if not labels and u.words is not None and all(word in lexicon for word in u.words):
            labels = [unit for word in u.words for unit in model.inventory.spelling(word)]
        if labels:
            references[u.id] = _folded(Hypothesis(tuple(labels), 0), corpus, False).words
        elif u.words:
            logger.warning("%s: not scored: %s", where(u), transcript_fault(u, lexicon))
    return references


def _classify_segments(model: Model, corpus: Corpus, speech: FeatureSet) -> Recognition:
    """Returns a label for each marked segment.

    Each mark becomes an item `id-number`. One shorter than a model has its frames repeated.
    """
    units = with_lexicon(model, model.inventory.units_as_words())
    network = networks.choice_network(units.inventory, list(units.inventory.lexicon), silence=False)
    cuts, references, speakers = [], {}, {}
    for index, utterance in enumerate(speech.utterances):
        marks = utterance.word_marks if model.inventory.whole_words else utterance.phone_marks
        if not marks:
            raise InputError(f"{where(utterance)}: grammar=segments needs labels with times")
        for number, mark in enumerate(marks):
            span = frames_of(mark, int(speech.features.lengths[index]), model.front_end)
            cuts.append(Cut(index, *span, network, network.shortest))
            name = f"{utterance.id}-{number:04d}"
            references[name], speakers[name] = (_fold(mark.label, corpus),), utterance.speaker
    _report_stretched(speech, cuts)
    found = search(units, speech, cuts, _ranking(len(network.words)))
    hypotheses = {
        name: _folded(hypothesis or Hypothesis((), -np.inf), corpus, keep_silence=True)
        for name, hypothesis in zip(references, found, strict=True)
    }
    return scored(hypotheses, references, speakers, ranked=True)
