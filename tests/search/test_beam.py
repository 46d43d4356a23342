"""The beam search against the exact trellis, Kaldi's decoder, and scores worked out slowly."""

import dataclasses
import functools
import itertools
import math
import random

import jax
import numpy as np
import pytest

import segjax
from segjax.emissions import timing
from segjax.emissions.boundaries import KINDS
from segjax.formats.lattice import NON_WORDS
from segjax.graphs.inventory import OUTSIDE, SILENCE, Inventory, Unit, left_to_right
from segjax.graphs.lexical_tree import lexical_tree
from segjax.graphs.tree import LEAF, LEFT, POSITION, RIGHT, SINGLE, ContextTree, word_positions
from segjax.language.ngram import NGram
from segjax.lattices.confidence import link_posteriors
from segjax.lattices.paths import best_paths
from segjax.model.given_scores import with_given_scores
from segjax.model.model import with_parameters
from segjax.recognition import loops
from segjax.search import beam as beam_search
from segjax.trellis import backoff, slots
from tests import toy
from tests.random_lattices import backed_off, random_lattice, random_ngram

WIDE = {"beam": 1e4, "max_active": 1024}
WEIGHTS = {"lm_weight": 1.5, "word_penalty": -1.0}
LEXICON = {  # homophones, prefixes, a word of one phone, and one that holds a silence
    "a": (("a",),),
    "ab": (("a", "b"), ("c",)),
    "abc": (("a", "b", "c"),),
    "abbey": (("a", "b"),),
    "cab": (("c", "a", "b"), ("b", SILENCE, "a", "a")),
}
LOOPING = ((OUTSIDE, 0, -0.2), (OUTSIDE, 1, -2.0), (0, 1, -0.1), (0, OUTSIDE, -1.0))
LOOPING += ((1, 0, -1.5), (1, OUTSIDE, -0.3))


def random_tree(rng, units):
    """Each place of each phone asks about the left, the right and the position in turn."""
    rows, states = [], itertools.count(2)

    def grow(questions):
        node = len(rows)
        rows.append(None)
        members = rng.permutation([True, True, False, False, rng.random() < 0.5])
        children = [grow(questions[1:]) for _ in range(2)] if questions else [next(states)] * 2
        rows[node] = (questions[0] if questions else LEAF, members, *children)
        return node

    root = [[grow([*rng.permutation([LEFT, RIGHT]), POSITION]) for _ in range(2)] for _ in units]
    root.append([len(rows), len(rows) + 1])  # silence
    rows += [(LEAF, np.zeros(5, bool), state, state) for state in range(2)]
    return ContextTree(np.array(root), *map(np.array, zip(*rows, strict=True)))


@functools.cache
def made_up(triphones, order):
    """A model that reads scores [T, states] as its features, and random ones to decode."""
    rng = np.random.default_rng(order)
    if triphones:
        tree = random_tree(rng, "abc")
        own = [tree.states(unit, [0, 1], 3, 3, 3).tolist() for unit in range(3)]
        units = {name: left_to_right(states) for name, states in zip("abc", own, strict=True)}
        for name, skip in (("a", (0, OUTSIDE, -1.0)), ("c", (OUTSIDE, 1, -0.5))):
            units[name] = units[name]._replace(arcs=(*units[name].arcs, skip))
        weights = {"pronunciation_weights": {"ab": (0, -1.2)}, "usual_pause_chance": 0.3}
        weights |= {"tree": tree, "pause_chances": {"a": 0.1, "cab": 0.8}}
        inventory = Inventory({**units, SILENCE: Unit((0, 1), LOOPING)}, LEXICON, **weights)
    else:
        units = {
            name: left_to_right([2 * i, 2 * i + 1]) for i, name in enumerate([*"abc", SILENCE])
        }
        inventory = Inventory(units, LEXICON)
    base, states = toy.model(), inventory.num_states
    ngram = random_ngram(random.Random(order), order, list(LEXICON))
    language = dataclasses.replace(base.language, vocabulary=tuple(LEXICON), ngram=ngram)
    model = with_parameters(
        dataclasses.replace(base, inventory=inventory, language=language),
        timing=timing.frame_timing(rng.uniform(0.2, 0.7, states)),
    )
    scores = [3 * rng.normal(size=(length, states)).astype("f") for length in (31, 32, 45)]
    return with_given_scores(model), segjax.corpus_from_arrays(scores)


def assert_agree(ours, theirs):
    for one, other in zip(ours.hypotheses.values(), theirs.hypotheses.values(), strict=True):
        assert (one.words, one.score) == (other.words, pytest.approx(other.score, abs=1e-2))


def test_a_wide_beam_finds_the_exact_path_through_triphones_of_any_topology():
    model, corpus = made_up(True, 2)
    found = segjax.decode(model, corpus, **WIDE, **WEIGHTS)
    assert_agree(found, segjax.decode(model, corpus, search="exact", **WEIGHTS))
    assert all(len(h.words) > 3 for h in found.hypotheses.values())


def test_rescoring_triphone_lattices_gives_each_sentence_its_score_again():
    model, corpus = made_up(True, 2)
    first = segjax.decode(
        model, corpus, lattices=True, lattice_beam=4.0, nbest=4, **WIDE, **WEIGHTS
    )
    lattices = {name: h.lattice for name, h in first.hypotheses.items()}
    second = segjax.rescore(model, corpus, lattices, nbest=4)
    assert_agree(first, second)
    for name, hypothesis in first.hypotheses.items():
        assert len(hypothesis.nbest) == 4
        again = dict(best_paths(second.hypotheses[name].lattice, 200))
        for words, score in hypothesis.nbest:
            assert score - 1e-2 < again[words] < hypothesis.score + 1e-2


@pytest.mark.parametrize("order", [1, 4])
def test_kaldi_finds_the_same_path_in_a_composed_graph(order):
    fst, kaldi = pytest.importorskip("kaldifst"), pytest.importorskip("kaldi_decoder")
    model, corpus = made_up(False, order)
    loop, leave = (np.asarray(x, float) for x in model.parameters.timing[:2])
    ngram, words, fresh = model.language.ngram, list(LEXICON), itertools.count(3)

    def chain(source, phones, word, target):
        states = [s for phone in phones for s in model.inventory.units[phone].states]
        for state in states:
            node = next(fresh)
            yield f"{source} {node} {state + 1} {word} {-leave[state]}"
            yield f"{node} {node} {state + 1} 0 {-loop[state]}"
            source, word = node, 0
        yield f"{source} {target} 0 0 0"

    spelling = ["0 1 0 0 0", *chain(0, [SILENCE], 0, 1), "1"]
    for number, word in enumerate(words, 1):
        spelling += [arc for way in LEXICON[word] for arc in chain(1, way, number, 0)]
    grammar, histories = [], [("<s>",)[: order - 1]]
    for source, history in enumerate(histories):  # it grows as they are met
        for number, word in enumerate(words, 1):
            after = (*history, word)[max(len(history) + 2 - order, 0) :]
            histories += [after] * (after not in histories)
            cost = -1.5 * backed_off(ngram, history, word) - 1.0
            grammar.append(f"{source} {histories.index(after)} {number} {number} {cost}")
        grammar.append(f"{source} {-1.5 * backed_off(ngram, history, '</s>')}")
    parts = [fst.compile("\n".join(lines)) for lines in (spelling, grammar)]
    fst.arcsort(parts[0], "olabel")
    graph = fst.compose(*parts)

    ours = segjax.decode(model, corpus, beam=1e4, max_active=1024 * order, nbest=3, **WEIGHTS)
    for utterance, hypothesis in zip(corpus.utterances, ours.hypotheses.values(), strict=True):
        decoder = kaldi.SimpleDecoder(graph, 1e4)
        decoder.decode(kaldi.DecodableCtc(utterance.features))
        _, _, said, cost = fst.get_linear_symbol_sequence(decoder.get_best_path()[1])
        assert hypothesis.words == tuple(words[number - 1] for number in said)
        assert hypothesis.score == pytest.approx(-cost.value1 - cost.value2, abs=1e-2)


def test_the_two_searches_give_the_same_times_lists_and_confidences():
    asked = {"nbest": 3, "timed": True, "lattice_beam": 30.0, "lm_weight": 6.0}
    corpus = toy.corpus(12, seed=2, noise=2.0)
    exact, found = (
        segjax.decode(toy.model(), corpus, **asked, **x) for x in ({"search": "exact"}, WIDE)
    )
    assert_agree(found, exact)
    ours, theirs = (
        np.array([word[1:] for name in exact.timed for word in x.timed[name]])
        for x in (found, exact)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    assert theirs[:, 2].std() > 0.02
    for name, hypothesis in exact.hypotheses.items():
        assert dict(found.hypotheses[name].nbest) == pytest.approx(dict(hypothesis.nbest), abs=0.01)


def test_link_posteriors_are_those_of_the_enumerated_paths():
    def paths(lattice, node):
        if node == len(lattice.times) - 1:
            return [()]
        onward = [(i, x) for i, x in enumerate(lattice.links) if x.source == node]
        return [(i, *rest) for i, link in onward for rest in paths(lattice, link.target)]

    for seed in range(20):
        lattice = dataclasses.replace(random_lattice(random.Random(seed)), lm_weight=2.0)
        expected, total = np.zeros(len(lattice.links)), 1e-300
        for path in paths(lattice, 0):
            weight = math.exp(lattice.scores()[list(path)].sum() / 2)
            expected[list(path)] += weight
            total += weight
        np.testing.assert_allclose(link_posteriors(lattice), expected / total, atol=1e-9)


@pytest.mark.parametrize("lattices", [False, True])
def test_speech_that_takes_several_calls_has_the_same_result(monkeypatch, lattices):
    corpus = segjax.corpus_from_arrays(
        [np.concatenate([u.features for u in toy.corpus().utterances])]
    )
    asked = {"lattices": lattices, "lattice_beam": 20.0, "nbest": 1 + 3 * lattices, **WIDE}
    (whole,) = segjax.decode(toy.model(), corpus, **asked).hypotheses.values()
    monkeypatch.setattr(beam_search, "ROW", 256)
    (parts,) = segjax.decode(toy.model(), corpus, **asked).hypotheses.values()
    assert len(whole.words) > 100 and len(corpus.utterances[0].features) > 5 * 256
    assert dict(parts.nbest) == pytest.approx(dict(whole.nbest), abs=1e-2)
    if lattices:
        assert (
            0.95 * len(whole.lattice.links) < len(parts.lattice.links) <= len(whole.lattice.links)
        )


def test_speech_that_is_cut_off_gives_a_partial_result_and_a_warning(caplog):
    frames, lengths = toy.speak([None, "a", "b", None, "c", "a"], np.random.default_rng(0), 0.2)
    corpus = segjax.corpus_from_arrays([frames[: lengths[:5].sum()], frames, frames[:1]])
    cut, whole, empty = segjax.decode(
        toy.model(), corpus, beam=10.0, max_active=1024, lattices=True
    ).hypotheses.values()
    assert (cut.words, whole.words, empty.words) == (("ab",), ("ab", "ca"), ())
    assert best_paths(cut.lattice)[0][0] == ("ab",)
    assert "no final state in 1 of 3" in caplog.text and "000000" in caplog.text


def test_a_frame_with_few_tokens_works_on_fewer_slots_to_the_same_result(monkeypatch):
    model, corpus = made_up(True, 2)
    asked = {"beam": 25.0, "max_active": 1024, "nbest": 3, **WEIGHTS}
    whole = segjax.decode(model, corpus, **asked)
    monkeypatch.setattr(beam_search, "_LARGE_GRAPH", 0)
    monkeypatch.setattr(beam_search, "_FEWER_TOKENS", (128, 256))
    assert_agree(segjax.decode(model, corpus, **asked), whole)


def test_a_lattice_that_outgrows_its_room_is_pruned_again(monkeypatch):
    model, corpus = made_up(True, 2)
    asked = {"lattices": True, "lattice_beam": 8.0, **WIDE, **WEIGHTS}
    roomy = segjax.decode(model, corpus, **asked).hypotheses
    monkeypatch.setattr(beam_search, "_ROOM", (0.001, 0.001))
    assert segjax.decode(model, corpus, **asked).hypotheses == roomy


def test_segment_scores_apply_by_rescoring():
    model, corpus = toy.model(durations="gamma", segment_scores=KINDS), toy.corpus(2, seed=1)
    exact, found = (segjax.decode(model, corpus, **more) for more in ({}, WIDE))
    for name, hypothesis in exact.hypotheses.items():
        assert found.hypotheses[name].words == hypothesis.words
        assert found.hypotheses[name].score == pytest.approx(hypothesis.score, abs=1.0)


def test_the_search_is_chosen_by_size_and_contradictions_are_refused(monkeypatch):
    searched = []
    monkeypatch.setattr(loops, "beam_paths", lambda *arguments: searched.extend(arguments[4]) or {})
    segjax.decode(toy.model(), toy.unseen())
    assert not searched
    monkeypatch.setattr(loops, "EXACT_WORDS", 2)
    segjax.decode(toy.model(), toy.unseen())
    assert searched == list(range(12))
    with pytest.raises(segjax.InputError, match="takes no beam"):
        segjax.decode(toy.model(), toy.unseen(), search="exact", beam=5.0)


def test_one_word_can_be_searched_with_a_beam():
    corpus = toy.corpus(9, 1, 1)
    exact, found = (segjax.decode(toy.model(), corpus, grammar="word", **x) for x in ({}, WIDE))
    assert_agree(found, exact)
    assert not NON_WORDS & {h.words[0] for h in found.hypotheses.values()}


def test_the_hashed_ngram_backs_off_rightly_and_looks_ahead_to_whole_words():
    model, _ = made_up(False, 4)
    ngram, words = model.language.ngram, list(LEXICON)
    built = lexical_tree(model.inventory, words, ngram)
    grams = list(itertools.product(words, repeat=4))
    state = np.array([ngram.state(gram[:-1]) for gram in grams], np.int32)
    word = np.array([ngram.number(gram[-1]) for gram in grams], np.int32)
    log_prob, after = jax.jit(backoff.advance)(built.graph.language, state, word)
    np.testing.assert_allclose(
        log_prob, [backed_off(ngram, g[:-1], g[-1]) for g in grams], atol=1e-5
    )
    assert after.tolist() == [ngram.state(gram) for gram in grams]

    unigrams = {(word,): -3.0 for word in ("<s>", *words)}
    ngram = NGram({**unigrams, ("a", "abc"): -0.5}, {("a",): -1.0})
    built = lexical_tree(model.inventory, words, ngram)
    arcs = built.graph.arcs
    named = np.flatnonzero(arcs.label >= 0)
    state = np.full(len(named), ngram.state(["a"]), np.int32)
    hope = jax.jit(backoff.look_ahead)(built.graph.language, state, arcs.words[named])
    expected = [ngram.log_prob(built.words[label], ["a"]) for label in arcs.label[named]]
    np.testing.assert_allclose(hope, expected, atol=0.02)


def test_slots_are_filled_pruned_and_merged_as_by_sorting():
    rng = np.random.default_rng(0)
    counts, gap = rng.integers(0, 3, 96, "i"), rng.uniform(0, 20, 96).astype("f")
    keys = rng.integers(0, 30, 96, "i")

    @jax.jit
    def run():
        spreads = slots.spread(gap, 15.0)
        within = slots.best_within(spreads, counts, 40)
        return (
            slots.expand(10 * np.arange(96, dtype="i"), counts, 128),
            slots.compact(counts > 1, 64),
            within,
            [slots.recombine((keys,), spreads, np.int32(salt)) for salt in range(4)],
        )

    (owner, index), compacted, within, unbeaten = jax.device_get(run())
    assert owner[index >= 0].tolist() == np.repeat(np.arange(96), counts).tolist()
    assert index[index >= 0].tolist() == [10 * k + n for k in range(96) for n in range(counts[k])]
    assert compacted[compacted >= 0].tolist() == np.flatnonzero(counts > 1).tolist()
    assert 34 <= counts[within].sum() <= 40 and gap[within].max() < gap[~within].min()
    best = np.array([gap[i] == gap[keys == key].min() for i, key in enumerate(keys)])
    assert (np.all(unbeaten, 0) == best)[gap < 15].all() and np.all(unbeaten, 0)[best].all()


def test_a_wide_beam_agrees_with_the_exact_search_on_an4(real_data):
    corpus = segjax.load_corpus(real_data / "an4", "train")
    few = dataclasses.replace(corpus, utterances=corpus.utterances[:40])
    quick = {"mixtures": 1, "flat_iterations": 4, "iterations": 1, "word_positions": False}
    model = segjax.train(few, **quick)
    other = dataclasses.replace(corpus, utterances=corpus.utterances[40:46])
    assert_agree(segjax.decode(model, other, **WIDE), segjax.decode(model, other))


def test_a_keyword_has_its_triphones_in_any_context():
    model, _ = made_up(True, 2)
    inventory, phones = model.inventory, [SILENCE, *"cabb", SILENCE]
    positions = [SINGLE, *word_positions(2), SINGLE]
    states = [
        state
        for i, position in enumerate(positions, 1)
        for state in inventory.in_context(phones[i], phones[i - 1], phones[i + 1], position).states
    ]
    scores = np.where(np.repeat(states, 3)[:, None] == np.arange(model.num_states), 0.0, -50.0)
    (hit,) = segjax.spot(model, segjax.corpus_from_arrays([scores]), ["ABBEY"]).hits
    assert hit.keyword == "abbey" and 0 < hit.score < 11
    np.testing.assert_allclose([hit.start, hit.end], [0.06, 0.18], atol=0.011)
