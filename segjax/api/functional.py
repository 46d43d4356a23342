"""The functional layer: features, graphs, scores and EM as pure functions of pytrees.

Each array function is for one utterance. Compose them under your own `jax.jit` and `jax.vmap`.
Shapes: T frames, F features, S states, D durations, C conditions.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from segjax import trellis
from segjax.batching import blocks
from segjax.batching.rows import Cut
from segjax.corpus.utterances import Corpus
from segjax.emissions import scopes, timing
from segjax.emissions.family import Observation
from segjax.errors import InputError
from segjax.features.pipeline import utterance_features
from segjax.features.projection import project
from segjax.graphs import networks
from segjax.graphs.builder import Network
from segjax.model import acoustic
from segjax.model.model import Model, with_parameters
from segjax.search.forced import alignable, transcript_cuts
from segjax.tasks.features import model_features, transcripts
from segjax.tasks.options import DecoderOptions, configure
from segjax.training import em
from segjax.training.alignments import aligned_states
from segjax.training.denominator import phone_ngram, phones_of
from segjax.trellis import Graph, Path


def compute_features(model: Model, samples: ArrayLike, length: ArrayLike | None = None) -> Array:
    """Returns [T, F] the features that the model scores, from samples [N] at its rate, full scale
    being 1.

    length: how many samples are real; the frames that reach beyond them are zero.
    The utterance is normalised alone, and is not adapted to its speaker.
    """
    _require("samples", samples, (None,))
    if np.shape(samples)[0] < model.front_end.window_samples:
        raise InputError(f"samples: {np.shape(samples)[0]} are fewer than one window")
    samples = jnp.asarray(samples, jnp.float32)
    frames, count = utterance_features(
        samples, len(samples) if length is None else length, model.front_end
    )
    if model.projection is None:
        return frames
    reach, real = model.projection.reach, jnp.arange(len(frames))[:, None] < count
    around = frames[jnp.clip(jnp.arange(-reach, len(frames) + reach), 0, count - 1)]
    return jnp.where(real, project(model.projection, around), 0)


def corpus_features(model: Model, corpus: Corpus, **options: Any) -> dict[str, np.ndarray]:
    """Returns, by id, the features [T, F] that `align` gives the model, or a `scorer`."""
    model, chosen = configure(model, DecoderOptions, options)
    speech = model_features(model, corpus.utterances, chosen, transcripts)
    return {
        u.id: frames for u, frames in zip(speech.utterances, blocks.arrays(speech), strict=True)
    }


def transcript_graph(model: Model, words: str | Sequence[str]) -> Graph:
    """Returns the words in any pronunciation, with optional silence.

    Its emission ids are states.
    """
    words = words.split() if isinstance(words, str) else words
    if unknown := [word for word in words if word not in model.inventory.lexicon]:
        raise InputError(f"words: {', '.join(unknown)} not in the model's lexicon")
    return _over_states(model, networks.transcript_network(model.inventory, words))


def denominator_graph(model: Model, corpus: Corpus, **options: Any) -> Graph:
    """Returns for `mmi_loss` a phone n-gram in the model's states,
    counted as it aligns `corpus`.
    """
    model, chosen = configure(model, DecoderOptions, options)
    speech = model_features(model, corpus.utterances, chosen, transcripts)
    words = alignable(model.inventory, dict(enumerate(transcripts(model, speech))))

    def cuts_of(block: blocks.Block) -> list[Cut]:
        own = {index: words[index] for index in block.starts if index in words}
        return transcript_cuts(speech, model.inventory, own)

    labels = aligned_states(model, speech, cuts_of)
    if not (alignments := [labels[index] for index in labels]):
        raise InputError("corpus: none of its transcripts could be aligned")
    graph = phone_ngram(alignments, phones_of(model.inventory))
    return acoustic.with_transitions(graph, jax.device_get(model.parameters.timing))


class DecodingGraph(NamedTuple):
    """opens: [N] the index in `vocabulary` of the word that entering a node begins, or −1."""

    graph: Graph
    opens: np.ndarray
    vocabulary: tuple[str, ...]

    def words(self, path: Path) -> tuple[str, ...]:
        """Returns the words along one path of `trellis.viterbi`."""
        opened = self.opens[np.asarray(path.node)[np.asarray(path.entered)]]
        return tuple(self.vocabulary[index] for index in opened[opened >= 0])


def decoding_graph(model: Model) -> DecodingGraph:
    """Returns the exact search's graph: one word, or a loop of words under the model's weighted
    bigram.
    """
    language, words = model.language, model.language.vocabulary
    if language.ngram is None:
        raise InputError("the model has no words")
    if language.grammar == "word":
        network = networks.choice_network(model.inventory, words)
    else:
        weights = (language.lm_weight, language.word_penalty)
        network = networks.word_loop(model.inventory, words, language.ngram, *weights)
    opens = np.where(network.roles.opens_word, network.roles.slot, -1)
    return DecodingGraph(_over_states(model, network), opens, words)


def log_likelihoods(
    model: Model, frames: ArrayLike, conditions: ArrayLike | None = None, speaker: ArrayLike = -1
) -> Array:
    """Returns [T, S] log b_s(x_t), for the trellis.

    With explicit durations [T, D, S], and log p(d) too.

    conditions: [C] for a model that reads any. speaker: an index in `model.speakers`.
    """
    observation = _observation(model, frames, conditions, speaker)
    scores = acoustic.score_utterance(model.density, model.parameters, observation)
    return acoustic.with_durations(scores, model.parameters.timing.log_duration)


def e_step(
    model: Model,
    graph: Graph,
    frames: ArrayLike,
    length: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    speaker: ArrayLike = -1,
) -> tuple[Array, em.Statistics]:
    """Returns log p(frames | graph), and Σ_t γ_t(s, m) · statistics(x_t), which adds over
    utterances.

    graph: its emission ids are states, whose transitions are taken from `model`.
    length: how many frames are real. With no path the result is −inf and all zeros.
    """
    if model.encoder:
        raise InputError(f"a {model.family} model is trained by its gradient, and has no E-step")
    _require("graph.emission", graph.emission, (None,))
    observation = _observation(model, frames, conditions, speaker)
    length = jnp.asarray(len(observation.frames) if length is None else length)
    _require("length", length, ())
    density, parameters, size = model.density, model.parameters, len(observation.frames)
    before, _, after = acoustic.margins(density, parameters)
    rows = jnp.clip(jnp.arange(-before, size + after), 0, jnp.maximum(length - 1, 0))
    observation = observation._replace(frames=jnp.where(length > 0, observation.frames[rows], 0))
    scores, mixed = acoustic.state_scores(density, parameters, observation)

    def total_of(scores: Array, timed: timing.Timing) -> Array:
        by_time = acoustic.with_durations(jnp.moveaxis(scores, -1, 0), timed.log_duration)
        return trellis.forward(acoustic.with_transitions(graph, timed), by_time, length)

    # The derivative of the total by any log weight is the expected number of its uses.
    total, (posterior, uses) = jax.value_and_grad(total_of, (0, 1))(scores, parameters.timing)
    segments = posterior.sum(-1)[:, None] if uses.log_duration is None else uses.log_duration
    sums = acoustic.accumulate(density, parameters, observation, mixed, posterior)
    speakers = scopes.speaker_rows(parameters)
    nothing = scopes.zeros_for(sums, model.num_states, speakers)
    row = jnp.reshape(speaker, 1) % max(speakers, 1)
    sums = scopes.add_rows(
        nothing, jax.tree.map(lambda x: x[None], sums), jnp.arange(model.num_states)[None], row
    )
    return total, em.Statistics(sums, timing.Statistics(uses.loop, segments))


def m_step(model: Model, statistics: em.Statistics) -> Model:
    """Returns the model that maximises the expected log-likelihood, for the summed statistics."""
    _require("statistics (summed over utterances)", statistics.timing.loops, (model.num_states,))
    new = em.maximisation_step(model.density, model.parameters, statistics)
    return with_parameters(model, **new._asdict())


def _over_states(model: Model, network: Network) -> Graph:
    return acoustic.with_transitions(network.graph, jax.device_get(model.parameters.timing))


def _observation(model: Model, frames: Any, conditions: Any, speaker: Any) -> Observation:
    names: Mapping[str, Any] = model.condition_ranges
    conditions = jnp.zeros(0) if conditions is None else jnp.asarray(conditions, jnp.float32)
    _require("frames", frames, (None, len(model.parameters.scale)))
    _require(f"conditions ({', '.join(names) or 'none'})", conditions, (len(names),))
    _require("speaker", speaker, ())
    return Observation(jnp.asarray(frames, jnp.float32), conditions, speaker)


def _require(name: str, value: Any, shape: tuple[int | None, ...]) -> None:
    try:
        chex.assert_shape(jax.ShapeDtypeStruct(np.shape(value), jnp.float32), shape)
    except AssertionError:
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name}: has shape {list(np.shape(value))}, not [{wanted}]") from None
