"""Speaker adaptation: one fMLLR transform of the features for each speaker."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Utterance
from segjax.decoding.forced import alignable, states_on, transcript_excerpts, with_paths
from segjax.emissions import BASELINE
from segjax.emissions.family import ModelOptions, Observation
from segjax.emissions.gmm import Gaussians
from segjax.features import mllr
from segjax.features.projection import Projection, project
from segjax.formats.records import Words
from segjax.model import acoustic
from segjax.model.acoustic import Parameters
from segjax.model.model import Model
from segjax.trellis.stacking import grow

logger = logging.getLogger(__name__)

FULL_FRAMES, DIAGONAL_FRAMES = 400, 100  # of speech: the fewest that earn each kind of transform
_PRIOR_FRAMES = 100.0
_MOST_FRAMES = 15_000  # of a speaker; a transform gains nothing from more
_FIRST_FRAMES, _SECOND_FRAMES = 3000, 30_000  # of a speaker, that each pass hears
_ROUNDS = 3
_STEP_ROWS = 512
_SCORED_ROWS = 64  # frames whose scores in all the states stay in a CPU's cache

FirstPass = Callable[[Model, FeatureSet], Sequence[Words | None]]
"""The words of each utterance, as far as they are known, for a model to adapt to its speakers."""


class StateFrames(NamedTuple):
    """n frames of an utterance, each with a state and a weight."""

    utterance: int
    frame: np.ndarray
    state: np.ndarray
    weight: np.ndarray

    def every(self, stride: int) -> "StateFrames":
        kept = (self.frame % stride == 0) & (self.weight > 0)
        return StateFrames(self.utterance, self.frame[kept], self.state[kept], self.weight[kept])


class Speakers(NamedTuple):
    """transforms: by voice. states: by utterance, each frame's [T] as the last round aligned it."""

    transforms: dict[str, np.ndarray]
    states: Mapping[int, np.ndarray]


def voice(utterance: Utterance) -> str:
    """Whose transform an utterance gets. Without a speaker's name it has its own."""
    if not utterance.speaker:
        return f"utterance {utterance.id}"
    within = f" in {utterance.recording}" if utterance.speaker == utterance.tier else ""
    return f"speaker {utterance.speaker}{within}"  # a tier's name holds only in its recording


def projected(
    speech: FeatureSet,
    projection: Projection | None,
    transforms: dict[str, np.ndarray] | None = None,
) -> FeatureSet:
    """The speech after the model's projection, and after each voice's transform if it has one."""
    if projection is None:
        return speech
    on_host = jax.device_get(projection)
    own = [(transforms or {}).get(voice(utterance)) for utterance in speech.utterances]
    size = len(on_host.offset) + (0 if on_host.norms is None else len(on_host.norms))
    features = speech.features.mapped(lambda i, frames: project(on_host, frames, own[i]), size)
    adapted = None if transforms is None else np.array([matrix is not None for matrix in own])
    return dataclasses.replace(speech, features=features, adapted=adapted)


def by_adaptation(model: Model, speech: FeatureSet) -> list[tuple[Model, FeatureSet]]:
    """The speech in parts, each with the model that recognises it best.

    A model that learnt from adapted speech fits other speech badly, so that gets its twin.
    """
    if model.adaptation is None or speech.adapted is None or speech.adapted.all():
        return [(model, speech)]
    if model.history.get("adapted_share", 1) < 0.5:
        return [(model, speech)]
    twin = speaker_independent(model)
    size = len(twin.parameters.scale)  # less any norms
    plain = dataclasses.replace(
        speech, features=speech.features.mapped(lambda _, x: x[:, :size], size)
    )
    parts = [(model, speech.only(speech.adapted)), (twin, plain.only(~speech.adapted))]
    return parts[not speech.adapted.any() :]


def speaker_independent(model: Model) -> Model:
    """Of a `sat` model, the Gaussians for speech that is not adapted yet."""
    assert model.adaptation is not None
    return _as_gaussians(model, model.adaptation.independent)


def _as_gaussians(model: Model, parameters: Parameters) -> Model:
    assert model.projection is not None
    return dataclasses.replace(
        model,
        family=BASELINE,
        options=ModelOptions(),
        parameters=parameters,
        condition_ranges={},
        projection=model.projection._replace(norms=None),
        adaptation=None,
    )


def fit_speakers(model: Model, speech: FeatureSet, first_pass: FirstPass | None) -> Speakers:
    """For a `sat` model, and speech that is not projected yet.

    The speaker-independent Gaussians recognise and align a little of each voice, which gives a
    first transform. Under it the adapted ones do the same for much more. Those words are then
    aligned again under each better transform, since one step of EM goes only part of the way.
    """
    assert model.adaptation is not None
    first, second = speaker_independent(model), _as_gaussians(model, model.adaptation.adapted)
    plain, target = projected(speech, first.projection), second.parameters.emission[0]
    opening = plain.only(_openings(plain, _FIRST_FRAMES))
    rows = spoken_frames(first, _aligner(first, opening, first_pass)(opening))
    transforms, kinds = estimate_transforms(
        target, plain, rows, first.parameters.emission[0], plain
    )
    align, states = None, {}
    for _ in range(_ROUNDS if transforms else 0):
        heard = projected(speech, first.projection, transforms)
        opening = heard.only(heard.adapted & _openings(heard, _SECOND_FRAMES))
        align = align or _aligner(second, opening, first_pass)
        states = align(opening)
        rows = spoken_frames(second, states)
        transforms, kinds = estimate_transforms(target, plain, rows, target, heard)
    report_fallbacks(kinds, len({voice(utterance) for utterance in speech.utterances}))
    return Speakers(transforms, states)


def _openings(speech: FeatureSet, frames: int) -> np.ndarray:
    """[U] whether each utterance begins within its voice's first `frames`."""
    heard: Counter[str] = Counter()
    chosen = []
    for utterance, length in zip(speech.utterances, speech.features.lengths.tolist(), strict=True):
        chosen.append(heard[voice(utterance)] < frames)
        heard[voice(utterance)] += length
    return np.array(chosen)


def _aligner(
    model: Model, speech: FeatureSet, first_pass: FirstPass | None
) -> Callable[[FeatureSet], dict[int, np.ndarray]]:
    """Finds the words once. The function gives their states [T] in other features of the speech.

    With no words to align, each frame takes its best state.
    """
    words = first_pass(model, speech) if first_pass else [None] * len(speech.utterances)
    own = {i: words[i] for i in np.flatnonzero(speech.features.lengths).tolist()}
    excerpts = transcript_excerpts(speech, model.inventory, alignable(model.inventory, own))

    def align(heard: FeatureSet) -> dict[int, np.ndarray]:
        lengths = heard.features.lengths.tolist()
        paths = with_paths(model, heard, [e for e in excerpts if lengths[e.utterance]])
        states = {excerpt.utterance: states_on(excerpt, path) for excerpt, path in paths}
        if unknown := [index for index, said in own.items() if said is None and lengths[index]]:
            parameters = acoustic.prepared(model.density, model.parameters)
            for index in unknown:
                tiles = in_steps([heard.features[index]], _SCORED_ROWS)
                best = devices.fetched(_best_states(model.density, parameters, *x) for x in tiles)
                states[index] = np.concatenate([*best])[: lengths[index]]
        return states

    return align


def spoken_frames(model: Model, states: Mapping[int, np.ndarray]) -> list[StateFrames]:
    """Silence says nothing of the speaker, so it weighs nothing."""
    spoken = (~model.inventory.silent).astype(np.float32)
    return [StateFrames(i, np.arange(len(own)), own, spoken[own]) for i, own in states.items()]


@jax.jit(static_argnums=0)
def _best_states(density: acoustic.Density, parameters: Parameters, frames: Array) -> Array:
    observation = Observation(frames, frames[0, :0])
    return acoustic.emission_scores(density, parameters, observation)[0].argmax(1)


def estimate_transforms(
    target: Gaussians,
    plain: FeatureSet,
    rows: Sequence[StateFrames],
    aligner: Gaussians,
    heard: FeatureSet,
) -> tuple[dict[str, np.ndarray], Counter[str]]:
    """For each voice with enough speech, the transform of `plain` that best fits `target`; and how
    many are of each kind. The components' shares are those of `aligner`, for the features `heard`.
    """
    by_voice: dict[str, list[StateFrames]] = {}
    for own in rows:
        by_voice.setdefault(voice(plain.utterances[own.utterance]), []).append(own)
    size = target.mean.shape[-1]
    prior = jax.device_get(mllr.expected_statistics(target, np.ones(len(target.weight), "f")))
    free = {"full": np.ones((size, size + 1), bool), "diagonal": np.eye(size, size + 1, dtype=bool)}
    free["diagonal"][:, -1] = True
    models = devices.replicate((aligner, target))

    def estimate(parts: list[StateFrames]) -> tuple[str, np.ndarray | None]:
        count = sum(float(part.weight.sum()) for part in parts)
        if count < DIAGONAL_FRAMES:
            return "none", None
        parts = [part.every(int(np.ceil(count / _MOST_FRAMES))) for part in parts]
        running = devices.add(None, jax.tree.map(lambda x: _PRIOR_FRAMES * x, prior))
        batches = in_steps([gathered(heard, parts), gathered(plain, parts), *labels(parts)])
        for sums in devices.fetched(fmllr_step(*models, *batch) for batch in batches):
            running = devices.add(running, sums)
        kind = "full" if count >= FULL_FRAMES else "diagonal"
        return kind, mllr.estimate(jax.tree.map(np.float32, running), free[kind])

    found = dict(zip(by_voice, devices.run_all(estimate, by_voice.values()), strict=True))
    transforms = {name: matrix for name, (_, matrix) in found.items() if matrix is not None}
    return transforms, Counter(str(kind) for kind, _ in found.values())


def report_fallbacks(kinds: Counter[str], voices: int) -> None:
    if kinds["full"] < voices:
        logger.warning(
            "%d of %d speakers have too little speech to adapt to in full: %d get a diagonal "
            "transform, and %d none; an utterance with no speaker's name counts as a speaker",
            voices - kinds["full"],
            voices,
            kinds["diagonal"],
            voices - kinds["full"] - kinds["diagonal"],
        )


def gathered(speech: FeatureSet, parts: Sequence[StateFrames]) -> np.ndarray:
    return np.concatenate([speech.features[part.utterance][part.frame] for part in parts])


def labels(parts: Sequence[StateFrames]) -> list[np.ndarray]:
    """The states and the weights, end to end."""
    states, weights = [part.state for part in parts], [part.weight for part in parts]
    return [np.concatenate(states, dtype=np.int32), np.concatenate(weights, dtype=np.float32)]


def in_steps(columns: Sequence[np.ndarray], rows: int = _STEP_ROWS) -> Iterator[list[Any]]:
    """The arrays in pieces of one size, spread over the devices. Zeros fill the last piece."""
    rows *= jax.local_device_count()
    for first in range(0, len(columns[0]), rows):
        pieces = (x[first : first + rows] for x in columns)
        yield devices.spread([grow(x, (rows, *x.shape[1:]), 0) for x in pieces])


@jax.jit
def fmllr_step(
    aligner: Gaussians, target: Gaussians, heard: Array, plain: Array, state: Array, weight: Array
) -> mllr.Statistics:
    shares = weight[:, None] * mllr.component_shares(aligner, heard, state)
    return mllr.fmllr_statistics(target, plain, state, shares)
