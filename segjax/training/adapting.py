"""Moving a model towards some transcribed speech, if held-out speech shows that this helps.

The model aligns the speech once, and that alignment never changes. So the boundaries cannot drift,
as they do when a model is trained again and again on its own alignments.
"""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from segjax.adaptation.speakers import best_states_step
from segjax.alignment.align import align
from segjax.alignment.quality import OK
from segjax.alignment.reference import boundary_errors
from segjax.alignment.timed import Aligned
from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Corpus, Utterance, transcript_fault
from segjax.emissions import BASELINE, gmm
from segjax.errors import InputError
from segjax.model.model import Model, with_history, with_parameters
from segjax.model.new_words import with_new_words
from segjax.options import refuse_unknown
from segjax.search.banded import BandMode
from segjax.search.forced import transcript_cuts
from segjax.tasks.features import model_features, transcripts
from segjax.tasks.options import DecoderOptions, configure
from segjax.training.alignments import aligned_states
from segjax.training.denominator import phones_of
from segjax.training.posteriors import Posteriors
from segjax.training.train import train
from segjax.trellis import MAX

logger = logging.getLogger(__name__)

_ONE_IN = 6  # utterances is held out
_PIECE_SECONDS = 10.0  # a recording over twice as long is cut, at its pauses
_FINE_TUNING: dict[str, Any] = {
    "objective": "ml",
    "epochs": 4,
    "learning_rate": 0.0006,
    "weight_decay": 0.0,
}


def adapt(model: Model, corpus: Corpus, **options: Any) -> Model:
    """Moves a Gaussian or neural model towards a corpus. If that does not help, it stays as it was.

    It helps if more held-out frames are given their right phone, and if any words that the corpus
    has time marks for get no further from them. options: `lexicon`, `ngram` and the like.
    """
    refuse_unknown(options, [DecoderOptions], "adapt")
    if model.family != BASELINE and model.encoder is None:
        raise InputError(
            f"adapt: is for Gaussians and networks; train a {model.family} model with --init_model"
        )
    model, reading = configure(model, DecoderOptions, options)
    reader = with_new_words(model, (u.words for u in corpus.utterances))[0]
    aligned = align(reader, corpus, feature_cache=reading.feature_cache)
    pieces = _trusted_pieces(reader, corpus, aligned)
    logger.info("%d stretches of speech match their transcripts", len(pieces))
    if len(pieces) < _ONE_IN:
        return _left_alone(model, f"fewer than {_ONE_IN} sentences match their transcripts")
    held = np.arange(len(pieces)) % _ONE_IN == _ONE_IN // 2
    speech = model_features(reader, pieces, reading, transcripts)
    if model.encoder is None:
        emission = _map_estimate(reader, speech.only(~held))
    else:
        learnt = Corpus(tuple(itertools.compress(pieces, ~held)))
        tuning: dict[str, Any] = {
            "init_model": reader,
            "model": model.family,
            "labels": "transcripts",
        }
        emission = train(learnt, **tuning, **_FINE_TUNING).parameters.emission
    moved = with_parameters(reader, emission=emission)
    before, after = _frame_errors(reader, moved, speech.only(held))
    logger.info("held-out frames in a wrong phone: %.1f%% before, and %.1f%% after", before, after)
    if after >= before:
        return _left_alone(model, "held-out speech is recognised no better")
    if marked := boundary_errors(aligned, corpus).get("words"):
        anew = boundary_errors(align(moved, corpus), corpus)["words"]["mean_ms"]
        logger.info(
            "words are %.1f ms from their marks before, and %.1f after", marked["mean_ms"], anew
        )
        if anew > marked["mean_ms"]:
            return _left_alone(model, "the words would lie further from their marks")
    return with_history(with_parameters(model, emission=emission), adapted=True)


def _left_alone(model: Model, reason: str) -> Model:
    logger.warning("the model is left as it was: %s", reason)
    return with_history(model, adapted=False)


def _trusted_pieces(
    model: Model, corpus: Corpus, aligned: Mapping[str, Aligned]
) -> Sequence[Utterance]:
    """Returns the speech whose words are all known and seem right, in the lexicon's spelling."""
    pieces = [x for u in corpus.utterances if u.id in aligned for x in _pieces(u, aligned[u.id])]
    known = in_words_of(model.inventory.lexicon, pieces)
    return [u for u in known if u.words and not transcript_fault(u, model.inventory.lexicon)]


def _pieces(utterance: Utterance, found: Aligned) -> Iterator[Utterance]:
    """Yields all of a long recording but the stretch that is in doubt."""
    assert found.quality is not None
    words, doubt = found.words, found.quality
    utterance = replace(utterance, channel=found.channel, word_marks=(), phone_marks=())
    if found.duration <= 2 * _PIECE_SECONDS or utterance.features is not None:
        yield from [utterance] * (doubt.status == OK)
        return
    first, start, offset = 0, 0.0, utterance.start or 0.0
    for stop, word in enumerate(words, 1):
        resumes = words[stop].start if stop < len(words) else found.duration
        if stop < len(words) and (resumes == word.end or word.end - start < _PIECE_SECONDS):
            continue
        end = (word.end + resumes) / 2
        if doubt.status == OK or not (start < (doubt.end or 0) and (doubt.start or 0) < end):
            yield replace(
                utterance,
                id=f"{utterance.id}-{start:.3f}",
                speaker=utterance.speaker or utterance.id,
                words=tuple(w.label for w in words[first:stop]),
                start=offset + start,
                end=offset + end,
            )
        first, start = stop, end


def _cuts(model: Model, block: Block) -> list[Cut]:
    words = {index: block.speech.utterances[index].words or () for index in block.starts}
    return transcript_cuts(block.speech, model.inventory, words)


def _map_estimate(model: Model, speech: FeatureSet) -> tuple[Any, ...]:
    held = Posteriors.of_transcripts(
        model, Blocks(speech), lambda block: _cuts(model, block), MAX, BandMode(), 0.5
    )
    sums = jax.tree.map(np.float32, held.expect(model.density, model.parameters)[1].emission)
    return tuple(map(gmm.map_means, model.parameters.emission, sums))


def _frame_errors(model: Model, moved: Model, speech: FeatureSet) -> list[float]:
    """Returns for both the percentage of frames whose best state is not of the aligned phone."""
    labels = aligned_states(model, speech, lambda block: _cuts(model, block))
    phone = phones_of(model.inventory)

    def errors(own: Model) -> float:
        def of_block(block: Block) -> np.ndarray:
            right = labels.of(block)
            best = best_states_step(own.density, own.parameters, block.frames, block.stop)
            return (phone[np.asarray(best)] != phone[right])[right >= 0]

        blocks = Blocks(replace(speech, encoder=own.encoder))
        return 100 * float(np.concatenate([*blocks.map(of_block, "judging")]).mean())

    return [errors(model), errors(moved)]
