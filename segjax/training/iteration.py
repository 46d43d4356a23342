"""One iteration of EM, from new posteriors or from those that the last one left."""

import dataclasses
import logging

import numpy as np

from segjax.batching.blocks import Block
from segjax.model.model import with_history
from segjax.search.forced import by_frame, states_on, with_paths
from segjax.training import em
from segjax.training.job import Job, State
from segjax.training.partition import non_linear_partition
from segjax.training.posteriors import Posteriors, visits_of
from segjax.trellis import LOG, MAX

logger = logging.getLogger(__name__)

_LEAST_POSTERIOR, _LEAST_IF_EXACT = 0.01, 1e-5  # of a cell that is counted


def iterate(
    job: Job,
    state: State,
    *,
    method: str,
    keep: bool = False,
    part: str = "all",
    flat: bool = False,
) -> State:
    """Returns the state after one iteration of EM.

    method: see `Settings.method`. keep: whether the next step may reuse the posteriors.

    part: see `Job.blocks`. flat: whether the model is too young to find its way alone.
    """
    model, held = state.model, posteriors_of(job, state, method, part, flat)
    total, statistics = held.expect(model.density, model.parameters)
    parameters, likelihood, frames = em.maximise(
        model.density, model.parameters, total, held.frames, statistics
    )
    tied = f", {model.num_states} tied states" * (model.inventory.tree is not None)
    weight = getattr(parameters.emission[0], "weight", None)
    mixed = "" if weight is None else f", {weight.size // model.num_states} per state"
    timed = ", with durations" * (parameters.timing.log_duration is not None)
    size = f"{model.family}{tied}{mixed}{timed}"
    record = [*model.history["log_likelihood"], [size, likelihood]]
    logger.info("iteration %d (%s): log-likelihood %.4f per frame", len(record), size, likelihood)
    model = with_history(dataclasses.replace(model, parameters=parameters), log_likelihood=record)
    return State(
        model, {**state.memory, "frames": frames}, held if keep and job.is_banded else None
    )


def posteriors_of(
    job: Job, state: State, method: str | None = None, part: str = "all", flat: bool = False
) -> Posteriors:
    """Returns those that the last step left, or else new ones.

    The arguments are those of `iterate`.
    """
    if state.posteriors is not None:
        state.posteriors.move_to(job.speech(state))
        return state.posteriors
    model, blocks, method = state.model, job.blocks(state, part), method or job.settings.method
    cuts_of, band_mode, whole = job.cuts(model), job.band_mode(part), not job.is_banded

    def best_visits(block: Block) -> tuple[np.ndarray, float]:
        aligned = with_paths(model, block, cuts_of(block), band_mode)
        aligned = non_linear_partition(block, aligned) if method == "partition" else aligned
        visits = by_frame(block, ((e, visits_of(states_on(e, x), x.entered)) for e, x in aligned))
        return visits, sum(float(path.score) for _, path in aligned)

    # A path of frames needs no second pass to tell its posteriors.
    of_frames = not whole and model.parameters.timing.log_duration is None
    if method == "partition" or (method == "viterbi" and of_frames):
        return Posteriors.of_paths(model, blocks, best_visits)
    semiring = LOG if method == "baum_welch" else MAX
    least = _LEAST_IF_EXACT if whole else _LEAST_POSTERIOR
    band_mode = band_mode._replace(flat=flat and not whole)
    return Posteriors.of_transcripts(model, blocks, cuts_of, semiring, band_mode, least)
