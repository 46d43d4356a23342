"""From a corpus to what training works on: units, speech, and a network for each stretch of it."""

import dataclasses
import hashlib
import itertools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from segjax.batching import hosts
from segjax.batching.rows import Cut
from segjax.corpus.extraction import resolve_rate
from segjax.corpus.feature_set import FeatureSet, frames_of, has_snr, read_features
from segjax.corpus.transcripts import SPOKEN_NOISE, for_training, names_sounds
from segjax.corpus.utterances import Corpus, Utterance, transcript_fault, where
from segjax.emissions import FAMILIES
from segjax.errors import InputError, abridged
from segjax.features.settings import FrontEnd
from segjax.formats.records import Lexicon
from segjax.graphs.inventory import SILENCE, Inventory, make_inventory
from segjax.graphs.networks import Transcript, transcript_networks
from segjax.graphs.positions import choose_variants, respell
from segjax.language.letters import spelling_lexicon
from segjax.language.lexicon import given_weights, spelled_with
from segjax.search.forced import transcript_cuts
from segjax.training.settings import Settings, Training

logger = logging.getLogger(__name__)

PHONE_STATES, WORD_STATES = 3, 12
_HIGHEST_FREQUENCY = 7000.0
_SPEECHLESS_SHARE = 0.02  # of the utterances; fewer are only failed recordings
_LEAST_MARKED = 0.02  # of an utterance; samples read as HTK's times cover under half of a percent


@dataclass(frozen=True, eq=False)
class Targets:
    """corpus: the utterances in use, on all hosts. speech: this host's.

    cuts: (an inventory, some of this host's utterances) → their stretches with networks.
    """

    corpus: Corpus
    front_end: FrontEnd
    snr_source: str
    inventory: Inventory
    speech: FeatureSet
    cuts: Callable[[Inventory, Sequence[int]], list[Cut]]
    fingerprint: str
    frames: int  # on all hosts
    in_context: bool  # whether the units are phones in transcripts, which triphones need
    given_weights: Mapping[str, tuple[float, ...]]  # of pronunciations, from the corpus's lexicon
    speech_only: bool  # whether only speech has labels, and no class of silence, tones or birds


def prepare(corpus: Corpus, settings: Settings) -> Targets:
    """Names and skip what cannot be used. The result is as if it had never been there."""
    training = settings.training
    phones, marked = _levels(corpus, training)
    inherited = training.init_model and _inherited(training.init_model.inventory, corpus)
    lexicon = inherited.lexicon if inherited else corpus.lexicon if phones else None
    corpus = _without(corpus, lambda u: _label_fault(u, lexicon, phones, marked))
    front_end = _resolved(settings.front_end, corpus.utterances)
    snr_source = training.snr_source
    if snr_source == "auto":
        snr_source = "given" if has_snr(corpus.utterances) else "blind"
    conditioning = FAMILIES[training.model].conditioning
    names, pitch = conditioning.names(settings.model), conditioning.reads_pitch(settings.model)
    own, speakers = hosts.own_share(corpus.utterances), speakers_of(corpus)
    reading = (own, front_end, names, snr_source, training.feature_cache, speakers, pitch)
    speech = hosts.together(
        lambda: read_features(*reading, lambda u: not (marked or names_sounds(u)))
    )
    speechless = sum(bool(u.words) for u in itertools.compress(own, speech.features.speechless))
    speech_only = bool(hosts.total(speechless) <= _SPEECHLESS_SHARE * len(corpus))
    if not speech_only:
        speech = hosts.together(lambda: read_features(*reading))
    streams, size = settings.model.streams, speech.features.dimension
    if size % streams and training.recipe in ("mono", "triphone") and not training.init_model:
        raise InputError(f"streams: {streams} does not divide {size} features")
    lengths = hosts.merge({u.id: int(n) for u, n in zip(own, speech.features.lengths, strict=True)})
    inventory = inherited or _inventory(corpus, training, phones, marked, lengths, front_end)
    weights = (
        _given_weights(corpus.lexicon or {}, inventory, inherited is not None) if phones else {}
    )
    inventory = inventory.with_words({}, weights)

    def length_fault(utterance: Utterance) -> str | None:
        words = () if marked else utterance.words or ()
        needed = sum(map(inventory.frames_needed, words))
        needed = needed or (1 if marked else training.silence_states)
        if not needed:
            return "its transcript is empty, and there is no silence model"
        frames = lengths[utterance.id]
        return f"has {frames} frames, and its model needs {needed}" if frames < needed else None

    usable = _without(corpus, length_fault)
    if len(usable) < len(corpus):
        return prepare(usable, settings)

    def cuts(inventory: Inventory, chosen: Sequence[int]) -> list[Cut]:
        if marked:
            return list(_marked_cuts(speech, chosen, inventory, phones, front_end))
        words = {index: speech.utterances[index].words or () for index in chosen}
        return transcript_cuts(speech, inventory, words)

    if marked:
        hosts.together(lambda: _check_marks(speech, phones))
    return Targets(
        corpus,
        front_end,
        snr_source,
        inventory,
        speech,
        cuts,
        fingerprint(corpus, speech),
        sum(lengths.values()),
        phones and not marked,
        weights,
        speech_only,
    )


def normalised(corpus: Corpus, training: Training) -> Corpus:
    """Returns the corpus with its transcripts in the words that the model will have."""
    if training.of_letters:
        spelled = spelling_lexicon(u.words for u in corpus.utterances)
        corpus = dataclasses.replace(corpus, lexicon=spelled)
    if training.verbatim:
        return corpus
    own = training.init_model.inventory.lexicon if training.init_model else {}
    given = corpus.lexicon if training.units != "words" else None
    learn = training.unknown_words == "learn" and training.labels != "marks"
    learn &= not training.init_model or SPOKEN_NOISE in training.init_model.inventory.units
    return for_training(corpus, {**own, **(given or {})} or None, learn)


def speakers_of(corpus: Corpus) -> list[str]:
    return sorted({u.speaker for u in corpus.utterances if u.speaker})


def _resolved(front_end: FrontEnd, utterances: Sequence[Utterance]) -> FrontEnd:
    """Fills in what the front end leaves to the corpus."""
    front_end = resolve_rate(front_end, utterances)
    # Just below 8 kHz lies the anti-aliasing filter, which describes only the recorder.
    if front_end.high_frequency is None and (front_end.sample_rate or 0) > 2 * _HIGHEST_FREQUENCY:
        front_end = dataclasses.replace(front_end, high_frequency=_HIGHEST_FREQUENCY)
    return front_end


def _levels(corpus: Corpus, training: Training) -> tuple[bool, bool]:
    """Returns whether the units are phones, and whether training follows time marks."""
    if training.of_letters:
        return True, False
    utterances = corpus.utterances
    only_phones = all(u.phone_marks and u.words is None for u in utterances)
    phones = training.units == "phones" or (
        training.units == "auto" and bool(corpus.lexicon or only_phones)
    )
    if training.init_model is not None:
        phones = not training.init_model.inventory.whole_words
    all_marked = all(u.phone_marks if phones else u.word_marks for u in utterances)
    marked = training.labels == "marks" or (training.labels == "auto" and all_marked)
    if phones and not (marked or corpus.lexicon or training.init_model):
        raise InputError("units=phones: needs a lexicon, or phone labels with times")
    return phones, marked


def _label_fault(
    utterance: Utterance, lexicon: Lexicon | None, phones: bool, marked: bool
) -> str | None:
    if marked:
        marks = utterance.phone_marks if phones else utterance.word_marks
        return None if marks else f"has no {'phone' if phones else 'word'} labels with times"
    return transcript_fault(utterance, lexicon)


def _without(corpus: Corpus, fault: Callable[[Utterance], str | None]) -> Corpus:
    kept = []
    for utterance in corpus.utterances:
        if cause := fault(utterance):
            logger.warning("%s: skipped: %s", where(utterance), cause)
        else:
            kept.append(utterance)
    if not kept:
        raise InputError(f"none of the {len(corpus)} utterances can be used for training")
    return dataclasses.replace(corpus, utterances=tuple(kept))


def _inherited(inventory: Inventory, corpus: Corpus) -> Inventory:
    """Returns another model's units, with the corpus's words added to its own."""
    if inventory.whole_words or not corpus.lexicon:
        return inventory
    lexicon = {
        word: tuple(tuple(SILENCE if p in corpus.silence_labels else p for p in w) for w in prons)
        for word, prons in corpus.lexicon.items()
    }
    usable = respell(spelled_with(lexicon, inventory.units, "the lexicon"), inventory.variants)
    return inventory.with_words(usable, {})


def _given_weights(
    lexicon: Lexicon, inventory: Inventory, inherited: bool
) -> dict[str, tuple[float, ...]]:
    if not inherited:  # its pronunciations stand in the lexicon's order
        return given_weights(lexicon, lexicon)
    plain = {
        word: tuple(tuple(map(inventory.phone, pron)) for pron in inventory.lexicon.get(word, ()))
        for word, _ in getattr(lexicon, "chances", ())
    }
    return given_weights(lexicon, plain, inventory.units)


def _inventory(
    corpus: Corpus,
    training: Training,
    phones: bool,
    marked: bool,
    lengths: Mapping[str, int],
    front_end: FrontEnd,
) -> Inventory:
    def spoken(label: str) -> bool:
        return not (training.silence_states and label in (SILENCE, *corpus.silence_labels))

    utterances = corpus.utterances
    marks = [
        m
        for u in utterances
        for m in (u.phone_marks if phones else u.word_marks)
        if marked and spoken(m.label)
    ]
    variants: dict[str, str] = {}
    if phones:
        lexicon = {
            word: tuple(tuple(p if spoken(p) else SILENCE for p in pron) for pron in prons)
            for word, prons in sorted((corpus.lexicon or {}).items())
        }
        if training.word_positions and not marked and training.recipe == "mono":
            variants = choose_variants(lexicon, (w for u in utterances for w in u.words or ()))
            lexicon = respell(lexicon, variants)
        names = {m.label for m in marks} | {
            p for prons in lexicon.values() for w in prons for p in w
        }
        size = PHONE_STATES
    else:
        if marked:
            names = {mark.label for mark in marks}
            frames = [(mark.end - mark.start) / front_end.hop_seconds for mark in marks]
        else:
            names = {word for u in utterances for word in u.words or ()}
            frames = [lengths[u.id] / len(u.words) for u in utterances if u.words]
        lexicon = {word: ((word if spoken(word) else SILENCE,),) for word in sorted(names)}
        size = int(np.clip(np.median(frames or [0]) // 2, 1, WORD_STATES))
    sizes = dict.fromkeys(sorted(filter(spoken, names)), training.states or size)
    if not sizes:
        raise InputError("the transcripts hold no words")
    silence = {SILENCE: training.silence_states} if training.silence_states else {}
    return dataclasses.replace(make_inventory({**sizes, **silence}, lexicon), variants=variants)


def _check_marks(speech: FeatureSet, phones: bool) -> None:
    cut_short = []
    for utterance, duration in zip(speech.utterances, speech.features.durations, strict=True):
        last = (utterance.phone_marks if phones else utterance.word_marks)[-1]
        if last.start > duration:
            raise InputError(f"{where(utterance)}: {last.label} is marked after its end")
        if last.end < _LEAST_MARKED * duration:
            cut_short.append(where(utterance))
    if 2 * len(cut_short) > len(speech.utterances):
        raise InputError(f"{cut_short[0]}: the marks end almost at once; are the times in samples?")
    if cut_short:
        logger.warning(
            "%s: the marks end almost at once, and the rest is trained as silence; are the times "
            "in samples?",
            abridged(cut_short, 3),
        )


def _marked_cuts(
    speech: FeatureSet,
    chosen: Sequence[int],
    inventory: Inventory,
    phones: bool,
    front_end: FrontEnd,
) -> Iterator[Cut]:
    """Yields one cut for each mark, stretched if it is shorter than its model. Gaps are silence."""
    units, networks = inventory.units_as_words(), {}
    alone = transcript_networks(units, [Transcript((label,), False) for label in units.lexicon])
    for label, built in zip(units.lexicon, alone, strict=True):
        word = np.full_like(built.roles.word, -1 if phones else inventory.word_ids.get(label, -1))
        networks[label] = dataclasses.replace(built, roles=built.roles._replace(word=word))
    silence = networks.get(SILENCE)
    for index in chosen:
        utterance = speech.utterances[index]
        frames = int(speech.features.lengths[index])
        reached = 0
        marks = utterance.phone_marks if phones else utterance.word_marks
        spans = [(*frames_of(mark, frames, front_end), mark.label) for mark in marks]
        for first, stop, label in [*spans, (frames, frames, SILENCE)]:
            if silence and first - reached >= silence.shortest:
                yield Cut(index, reached, first, silence)
            if stop > first:
                network = networks.get(label) or networks[SILENCE]
                yield Cut(index, first, stop, network, network.shortest)
            reached = max(reached, stop)


def fingerprint(corpus: Corpus, speech: FeatureSet) -> str:
    """Returns a hash of the audio, labels, lexicon and n-gram, wherever their files are."""
    pairs = zip(speech.utterances, speech.features.digests, strict=True)
    digests = hosts.merge({utterance.id: digest for utterance, digest in pairs})
    digest = hashlib.sha256()
    for u in corpus.utterances:
        labels = (u.words, u.speaker, sorted(u.conditions.items()), u.word_marks, u.phone_marks)
        digest.update(ascii((u.id, digests[u.id], labels)).encode())
    digest.update(corpus.language_digest())
    return digest.hexdigest()
