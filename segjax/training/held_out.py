"""The speech that judges MMI, which does not learn from it.

EM has learnt from all the speech. So a density's step is tried on a copy that is estimated again
without the held speakers, to which they are strangers.
"""

import numpy as np

from segjax.batching import hosts
from segjax.batching.blocks import Blocks
from segjax.corpus.splits import hold_out
from segjax.metrics.wer import word_errors
from segjax.model.acoustic import Parameters
from segjax.model.model import Model
from segjax.recognition.loops import MAX_ACTIVE, narrow_search
from segjax.training import em
from segjax.training.alignments import stable_hash
from segjax.training.job import Job, State
from segjax.training.posteriors import Posteriors
from segjax.trellis import MAX

_SPEAKERS, _ONE_IN = 0.1, 50  # their share, for a density; and the utterances, for a network
_FORGETTING_ITERATIONS = 4


def chosen(job: Job, is_network: bool) -> np.ndarray:
    """Returns [U] over all hosts.

    A network cannot spare whole speakers, as it has too few of them.
    """
    corpus = job.targets.corpus
    if is_network:
        keys = np.array([stable_hash(utterance.id) for utterance in corpus.utterances])
        return keys <= np.sort(keys)[len(keys) // _ONE_IN]
    held = {u.id for u in hold_out(corpus, _SPEAKERS, job.settings.training.seed)[1].utterances}
    return np.array([utterance.id in held for utterance in corpus.utterances])


def forgetting(job: Job, state: State, held: np.ndarray) -> Parameters:
    """Returns the model, with its densities estimated again as if the `held` [U] were not there."""
    model, parameters = state.model, state.model.parameters
    # A host that has only held speech keeps one utterance, so that it is not left without work.
    blocks = Blocks(job.speech(state), np.flatnonzero(~_own(job, held)).tolist() or [0])
    rest = Posteriors.of_transcripts(model, blocks, job.cuts(model), MAX, job.band_mode(), 0.5)
    for _ in range(_FORGETTING_ITERATIONS):
        total, statistics = rest.expect(model.density, parameters)
        updated = em.maximise(model.density, parameters, total, rest.frames, statistics)[0]
        parameters = parameters._replace(emission=updated.emission)
    return parameters


def errors(job: Job, state: State, held: np.ndarray, model: Model) -> int:
    """Returns the word errors of `model` in the `held` [U] utterances,
    with the state's features.
    """
    speech = job.speech(state)
    own = _own(job, held) & np.array([u.words is not None for u in speech.utterances])
    hypotheses = narrow_search(
        model, speech.only(own), MAX_ACTIVE, None, lambda _, x: tuple(w.label for w in x.words)
    )
    chosen = np.flatnonzero(own).tolist()
    pairs = ((speech.utterances[i].words or (), hypotheses.get(i, ())) for i in chosen)
    return int(hosts.total(sum(word_errors(*pair).total for pair in pairs)))


def _own(job: Job, held: np.ndarray) -> np.ndarray:
    """Returns `held` for this host's utterances."""
    names = {u.id for u, out in zip(job.targets.corpus.utterances, held, strict=True) if out}
    return np.array([utterance.id in names for utterance in job.targets.speech.utterances])
