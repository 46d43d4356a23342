"""segjax against hmmlearn, dynamax, SphinxTrain and PocketSphinx, on the same cores."""

import dataclasses
import functools
import sys
import tempfile

import jax
import numpy as np

import segjax
from segjax import trellis
from tests.benchmarks import hmmlearn_words
from tests.benchmarks.measure import (
    against,
    clock,
    em_iteration,
    in_turn,
    process,
    segjax_command,
    steady,
)
from tests.enumeration import chain


def _hmmlearn_iteration(speech, mixtures):
    """A function that times all ten words, with the implementation that is faster on the first."""
    words = {}
    for utterance, features in zip(speech.utterances, speech.features, strict=True):
        words.setdefault(utterance.words, []).append(features)

    def seconds(tokens, implementation):
        try:
            return min(
                clock(hmmlearn_words.word_model(tokens, mixtures, implementation, 1))
                for _ in range(3 if mixtures == 1 else 1)
            )
        except ValueError:  # scaling underflowed
            return seconds(tokens, "log")

    fastest = min(("scaling", "log"), key=lambda name: seconds(next(iter(words.values())), name))
    return lambda: sum(seconds(tokens, fastest) for tokens in words.values())


def _fsdd_iteration(data, mixtures, **options):
    corpus = segjax.load_corpus(data / "fsdd", "train")
    iterate, speech = em_iteration(corpus, mixtures=mixtures, states=8, silence_states=0, **options)
    return in_turn(iterate, _hmmlearn_iteration(speech, mixtures), 6 if mixtures == 1 else 2)


def em_1_gaussian(data):
    return _fsdd_iteration(data, 1)


def em_4_gaussians(data):
    return _fsdd_iteration(data, 4)


def em_segmental(data):
    return _fsdd_iteration(data, 3, model="segmental", deltas=1, max_duration=24)


def forward_backward(data, states=128, frames=500, batch=32):
    from dynamax.hidden_markov_model.inference import hmm_smoother, hmm_two_filter_smoother

    scores = jax.random.normal(jax.random.key(0), (batch, frames, states))
    transitions = 0.5 * (np.eye(states) + np.eye(states, k=1))
    transitions[-1, -1] = 1
    small = chain(states, final=dict.fromkeys(range(states), 0.0))
    graph = small._replace(
        arcs=[(a, b, np.log(transitions[a, b])) for a, b, _ in small.arcs]
    ).compiled()
    ours = jax.jit(jax.vmap(lambda s: trellis.posteriors(graph, s)))

    def timer(smoother):
        # Jitted, it drops the transitions' posteriors, which nothing here reads.
        start = np.eye(states)[0]
        smooth = jax.jit(jax.vmap(lambda s: smoother(start, transitions, s).smoothed_probs))
        return lambda: steady(lambda: smooth(scores).block_until_ready(), 2)["seconds"]

    timers = [timer(hmm_smoother), timer(hmm_two_filter_smoother)]
    return in_turn(lambda: ours(scores).block_until_ready(), lambda: min(t() for t in timers), 10)


def _sphinx_corpus(folder, split):
    """AN4 with SphinxTrain's own cepstra, and its differences for deltas."""
    corpus = segjax.load_corpus(folder, split)
    files = {p.stem: p for p in (folder / "feat").glob("*/*/*.mfc")}

    def with_features(utterance):
        cepstra = np.fromfile(files[utterance.id], "<f4", offset=4).reshape(-1, 13)
        c = np.pad(cepstra - cepstra.mean(0), ((3, 3), (0, 0)), "edge")
        features = np.hstack([c[3:-3], c[5:-1] - c[1:-5], c[6:] - c[2:-4] - c[4:-2] + c[:-6]])
        return dataclasses.replace(utterance, audio=None, features=features)

    return dataclasses.replace(corpus, utterances=tuple(map(with_features, corpus.utterances)))


def _sphinx(program, folder, repeats=3, **options):
    line = [part for name, value in options.items() for part in (f"-{name}", str(value))]
    return min(process(program, *line, cwd=folder)["seconds"] for _ in range(repeats))


def sphinxtrain_pass(folder):
    model = "model_parameters/an4.ci_cont"
    iterate, _ = em_iteration(_sphinx_corpus(folder, "train"), mixtures=8, normalise="none")
    with tempfile.TemporaryDirectory() as scratch:
        peer = functools.partial(
            _sphinx,
            "/usr/lib/sphinxtrain/bw",
            folder,
            repeats=2,
            moddeffn=f"{model}/mdef",
            ts2cbfn=".cont.",
            mixwfn=f"{model}/mixture_weights",
            tmatfn=f"{model}/transition_matrices",
            meanfn=f"{model}/means",
            varfn=f"{model}/variances",
            dictfn="etc/an4.dic",
            fdictfn="etc/an4.filler",
            ctlfn="etc/an4_train.fileids",
            lsnfn="etc/an4_train.transcription",
            cepdir="feat",
            accumdir=scratch,
            topn=8,
            abeam=1e-90,
            bbeam=1e-10,
            agc="none",
            cmn="batch",
            feat="1s_c_d_dd",
            timing="no",
            **{"2passvar": "yes"},
        )
        return in_turn(iterate, peer, 5)


def pocketsphinx_decode(folder):
    """The peer's fastest setting is its default beams with the second and third passes off."""
    model = segjax.train(
        _sphinx_corpus(folder, "train"),
        init="kmeans",
        iterations=3,
        normalise="none",
        word_positions=False,
    )
    test = _sphinx_corpus(folder, "test")
    unscored = tuple(dataclasses.replace(u, words=None) for u in test.utterances)
    test = dataclasses.replace(test, utterances=unscored)  # the peer counts no errors either
    common = {
        "hmm": "model_parameters/an4.ci_cont",
        "lm": "etc/an4.lm",
        "dict": "etc/an4.dic",
        "ctl": "etc/an4_test.fileids",
        "cepdir": "feat",
        "lw": 10,
        "wip": 0.2,
    }
    fastest = _sphinx("pocketsphinx_batch", folder, **common, fwdflat="no", bestpath="no")
    beams = dict.fromkeys(("beam", "pbeam", "lpbeam", "lponlybeam", "fwdflatbeam"), 1e-80)
    recipe = _sphinx(
        "pocketsphinx_batch", folder, **common, **beams, wbeam=1e-40, fwdflatwbeam=1e-40
    )
    return {
        **against(steady(lambda: segjax.decode(model, test)), fastest),
        "peer_recipe_seconds": recipe,
    }


def whole_training(data):
    with tempfile.TemporaryDirectory() as scratch:
        size = (
            "--init=kmeans",
            "--mixtures=4",
            "--iterations=10",
            "--states=8",
            "--silence_states=0",
        )
        ours = segjax_command(
            "train",
            f"--corpus={data / 'fsdd'}",
            f"--out={scratch}/m",
            "--compilation_cache=none",
            *size,
        )
    return against(
        ours, process(sys.executable, hmmlearn_words.__file__, data / "fsdd", "log")["seconds"]
    )


CASES = (
    em_1_gaussian,
    em_4_gaussians,
    em_segmental,
    forward_backward,
    sphinxtrain_pass,
    pocketsphinx_decode,
    whole_training,
)
