"""Viterbi beam search by token passing, with a fixed number of tokens.

A token is the best path so far to a node of a graph, in one state of a back-off automaton. The
graph spells words, and the automaton weighs them as they are met, so the two are never composed.
In each frame:

1. every token stays in its node, and the best ones also try each arc that leaves it;
2. those that then share their node, state and label recombine;
3. the rest are ranked by score plus look-ahead, and the best fill the K slots;
4. a token that has met a word's label pays for the word, and moves on in the automaton.

There are two kinds of look-ahead. The language's is the probability of the words that a node can
lead to. The acoustic one is how well the next few frames fit the states that can follow.

With a beam and slots enough to lose nothing, the result is that of the exact trellis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.trellis import backoff, slots
from segjax.trellis.backoff import Backoff
from segjax.trellis.graph import AnyArray
from segjax.trellis.slots import at

NO_LABEL = -1
INSIDE, INTO_WORD, INTO_PAUSE = range(3)  # the kinds of arc
_FADING, _TRUST = 0.7, 1.5  # of the acoustic look-ahead: for each frame on, and as a whole
_WORST_FIT = -100.0  # that one frame can count for in it


class Nodes(NamedTuple):
    """[N] each. Every path starts in node 0, which emits nothing.

    column: of the scores. loop: the log weight for staying. first, degree: its run of arcs.
    ends: whether a word or a pause may end here.
    """

    column: AnyArray
    loop: AnyArray
    first: AnyArray
    degree: AnyArray
    ends: AnyArray


class Arcs(NamedTuple):
    """[A] each, in order of their sources. column: the target's.

    label: of the word that the arc identifies, which may lie anywhere in the word; or NO_LABEL.
    words, share: for look-ahead, a set that holds every word that the arc can lead to, and the log
        of the part of its probability that those have.
    """

    target: AnyArray
    column: AnyArray
    weight: AnyArray
    kind: AnyArray
    label: AnyArray
    words: AnyArray
    share: AnyArray


class Follows(NamedTuple):
    """[P] each, sorted: the pairs of columns that arcs join. A target of −1 stands for any."""

    source: AnyArray
    target: AnyArray


class SearchGraph(NamedTuple):
    """word: [L] each label's word in the automaton. pause: [L] log weight of a pause after it."""

    nodes: Nodes
    arcs: Arcs
    word: AnyArray
    pause: AnyArray
    language: Backoff
    follows: Follows


class Weights(NamedTuple):
    """A word scores lm_weight · log P − word_penalty. beam: how far below the best to search."""

    lm_weight: Array | float
    word_penalty: Array | float
    beam: Array | float


class Tokens(NamedTuple):
    """[K] each. An empty slot scores −inf.

    score: less the offsets so far. ahead: the look-ahead, which is no part of the score.
    began, origin: the frame at which its word or pause began, and the slot that it came from.
    """

    node: Array
    state: Array
    label: Array
    began: Array
    origin: Array
    score: Array
    ahead: Array


class Trail(NamedTuple):
    """tokens: [T, K] as they were before each frame. ends: [T, K] which could end a word there.

    offsets: [T] what each frame then took out of the scores.
    """

    tokens: Tokens
    ends: Array
    offsets: Array


def first_tokens(size: int, state: int) -> Tokens:
    """One token in node 0, in `size` slots, rounded up to a multiple of 32."""
    zeros = np.zeros(_rounded(size), np.int32)
    score = np.where(np.arange(len(zeros)) == 0, 0, -np.inf).astype(np.float32)
    fields = (zeros, zeros + state, zeros + NO_LABEL, zeros - 1, zeros, score, zeros.astype("f"))
    return Tokens._make(fields)


def beam_search(
    graph: SearchGraph, weights: Weights, tokens: Tokens, scores: Array, time: Array, arcs: int
) -> tuple[Tokens, Trail]:
    """Pass `tokens` through frames of log scores [T, S], of which the first is number `time`.

    arcs: the most that are tried in a frame. The tokens that it returns can go on to more frames.
    """

    def step(tokens: Tokens, frame: _Frame) -> tuple[Tokens, Trail]:
        after, offset = _step(graph, weights, tokens, frame, _rounded(arcs))
        ends = at(graph.nodes.ends, tokens.node) & (tokens.score > -jnp.inf)
        return after, Trail(tokens, ends, offset)

    times = time + jnp.arange(len(scores), dtype=np.int32)
    return jax.lax.scan(step, tokens, _Frame(times, scores, *_prospects(graph.follows, scores)))


class _Frame(NamedTuple):
    """[S] each. The acoustic look-ahead for leaving a column now, and for being in it after."""

    time: Array
    scores: Array
    leaving: Array
    arrived: Array


def _prospects(follows: Follows, scores: Array) -> tuple[Array, Array]:
    """[T, S] each: Viterbi backwards over the columns alone, with later frames counting less."""

    def step(later: Array, frame: Array) -> tuple[Array, tuple[Array, Array]]:
        staying = jnp.fmax(frame - frame.max(), _WORST_FIT) + _FADING * later
        onward = at(jnp.append(staying.max(), staying), jnp.asarray(follows.target) + 1)
        leaving = slots.scatter_max(len(frame), jnp.asarray(follows.source), onward, _WORST_FIT)
        return jnp.maximum(staying, leaving), (_TRUST * leaving, _TRUST * later)

    return jax.lax.scan(step, jnp.zeros_like(scores[0]), scores, reverse=True)[1]


class _Moves(NamedTuple):
    """[M] each: where staying or taking an arc would leave a token.

    source: the token's slot; or, if a word or pause begins with this arc, its bitwise inverse.
    mark: the token's label; or, if the arc has one that is still to be paid for, −2 less that.
    """

    source: Array
    node: Array
    column: Array
    state: Array
    mark: Array
    score: Array
    ahead: Array


def _step(
    graph: SearchGraph, weights: Weights, tokens: Tokens, frame: _Frame, room: int
) -> tuple[Tokens, Array]:
    size, beam, time = len(tokens.node), jnp.maximum(weights.beam, 1e-6), frame.time
    both = (_stay(graph.nodes, tokens, frame), _go(graph, weights, tokens, frame, beam, room))
    moves = _Moves(*map(jnp.concatenate, zip(*both, strict=True)))

    promise = moves.score + moves.ahead + at(frame.arrived, moves.column)
    offset = jnp.where(promise.max() == -jnp.inf, 0, promise.max())
    spreads = slots.spread(gap := offset - promise, beam)
    kept = slots.unbeaten((moves.node, moves.state, moves.mark), gap, spreads, time)
    chosen = slots.compact(slots.best_within(jnp.where(kept, spreads, jnp.inf), 1, size), size)
    moves = _Moves(*(at(field, jnp.maximum(chosen, 0)) for field in moves))
    moves = moves._replace(score=jnp.where(chosen >= 0, moves.score - offset, -jnp.inf))
    return _settle(graph, weights, tokens, moves, time), offset


def _stay(nodes: Nodes, tokens: Tokens, frame: _Frame) -> _Moves:
    column = at(nodes.column, tokens.node)
    score = tokens.score + at(nodes.loop, tokens.node) + at(frame.scores, column)
    slot = jnp.arange(len(score), dtype=np.int32)
    return _Moves(slot, tokens.node, column, tokens.state, tokens.label, score, tokens.ahead)


def _go(
    graph: SearchGraph, weights: Weights, tokens: Tokens, frame: _Frame, beam: Array, room: int
) -> _Moves:
    """The best tokens try all their arcs, as far as there is room."""
    nodes, arcs, place = graph.nodes, graph.arcs, jnp.arange(room, dtype=np.int32)
    promise = tokens.score + tokens.ahead + at(frame.leaving, at(nodes.column, tokens.node))
    degree = at(nodes.degree, tokens.node)
    degree *= slots.best_within(slots.spread(promise.max() - promise, 2 * beam), degree, room)
    source, firsts, tried = slots.expand(degree, room)
    arc = jnp.where(place < tried, at(at(nodes.first, tokens.node) - firsts, source) + place, 0)
    column = at(arcs.column, arc)
    score = at(tokens.score, source) + at(arcs.weight, arc) + at(frame.scores, column)
    state, met = at(tokens.state, source), at(arcs.label, arc)
    hope = backoff.look_ahead(graph.language, state, at(arcs.words, arc)) + at(arcs.share, arc)
    kind, label = at(arcs.kind, arc), at(tokens.label, source)
    pauses = (kind == INTO_PAUSE) & (label != NO_LABEL)
    score += jnp.where(pauses, at(graph.pause, jnp.maximum(label, 0)), 0)
    mark = jnp.where(met != NO_LABEL, -2 - met, jnp.where(kind == INTO_WORD, NO_LABEL, label))
    source, score = (
        jnp.where(kind == INSIDE, source, ~source),
        jnp.where(place < tried, score, -jnp.inf),
    )
    return _Moves(
        source, at(arcs.target, arc), column, state, mark, score, weights.lm_weight * hope
    )


def _settle(
    graph: SearchGraph, weights: Weights, old: Tokens, moves: _Moves, time: Array
) -> Tokens:
    """Pay for the words that have been met, and note where new words and pauses began."""
    named = moves.mark < NO_LABEL
    label = jnp.where(named, -2 - moves.mark, moves.mark)
    word = at(graph.word, jnp.maximum(label, 0))
    log_prob, state = backoff.advance(graph.language, jnp.where(named, moves.state, 0), word)
    paid = jnp.where(log_prob > -jnp.inf, weights.lm_weight * log_prob, -jnp.inf)
    begins, source = moves.source < 0, jnp.maximum(moves.source, ~moves.source)
    return Tokens(
        node=moves.node,
        state=jnp.where(named, state, moves.state),
        label=label,
        began=jnp.where(begins, time, at(old.began, source)),
        origin=jnp.where(begins, source, at(old.origin, source)),
        score=moves.score + jnp.where(named, paid - weights.word_penalty, 0),
        ahead=jnp.where(named, 0, moves.ahead),
    )


def _rounded(size: int) -> int:
    return -(-size // slots.WORD) * slots.WORD
