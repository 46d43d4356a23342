"""Trains, aligns and decodes at the size of Mini LibriSpeech, and prints each stage's time.

    python -m tests.benchmarks.accelerator [--corpus=C --split=train --test_split=dev]

It reads stored feature arrays, or generates some, and so needs no audio library.
"""

import functools
import logging
import time

import jax
import numpy as np
from absl import app, flags

import segjax
from segjax.cli import cluster
from segjax.corpus.utterances import Utterance
from segjax.language.ngram import estimate_bigram

_PHONES, _CEPSTRA = 39, 13
_MINUTES_PER_SPEAKER = {"train": 11, "test": 4}


def generated(hours, test_hours, vocabulary, seed=0):
    """Training and test speech of a made-up language, as cepstra with their deltas.

    A phone's states lean towards its neighbours, each speaker distorts the cepstra,
    and words follow Zipf's law. So the tree, adaptation and the beam all have real work to do.
    """
    rng = np.random.default_rng(seed)
    sizes = np.clip(rng.normal(np.log(np.arange(3, vocabulary + 3)) * 0.8, 1), 2, 12).astype(int)
    spellings = [rng.integers(_PHONES, size=size) for size in sizes]
    lexicon = {f"w{n}": (tuple(f"p{p}" for p in own),) for n, own in enumerate(spellings)}
    chances = np.cumsum(1 / np.arange(1, vocabulary + 1))
    followers = np.searchsorted(chances, rng.uniform(0, chances[-1], (vocabulary, 8)))
    means = rng.normal(0, 1, (_PHONES + 1, 1, _CEPSTRA)) + rng.normal(
        0, 0.4, (_PHONES + 1, 3, _CEPSTRA)
    )

    def sentence():
        words = np.searchsorted(chances, rng.uniform(0, chances[-1], rng.integers(4, 60)))
        for place in np.flatnonzero(rng.random(len(words) - 1) < 0.5):
            words[place + 1] = rng.choice(followers[words[place]])
        return words

    def features(words, voice, number):
        own = np.random.default_rng([seed, number])
        pauses = [[_PHONES] * own.integers(1, 4) * (own.random() < 0.1) for _ in words]
        parts = (np.append(spellings[w], pause) for w, pause in zip(words, pauses, strict=True))
        phones = np.concatenate([[_PHONES] * 3, *parts, [_PHONES] * 3]).astype(int)
        targets = means[phones] + own.normal(0, 0.45, (len(phones), 1, _CEPSTRA))
        targets[1:, 0] += 0.4 * (targets[:-1, 1] - targets[1:, 0])
        targets[:-1, 2] += 0.4 * (targets[1:, 1] - targets[:-1, 2])
        frames = targets.reshape(-1, _CEPSTRA).repeat(own.geometric(0.4, 3 * len(phones)), 0)
        statics = (frames + own.normal(0, 1.1, frames.shape)) @ voice
        deltas = np.gradient(statics, axis=0)
        return np.hstack([statics, deltas, np.gradient(deltas, axis=0)], dtype=np.float32)

    def corpus(part, hours, first):
        utterances, speakers = [], max(round(60 * hours / _MINUTES_PER_SPEAKER[part]), 2)
        for speaker in range(speakers):
            voice, frames = np.eye(_CEPSTRA) + rng.normal(0, 0.1, (_CEPSTRA, _CEPSTRA)), 0
            while frames < 360_000 * hours / speakers:
                words, number = sentence(), first + len(utterances)
                values, said = features(words, voice, number), tuple(f"w{w}" for w in words)
                utterances.append(
                    Utterance(str(number), features=values, words=said, speaker=f"{part}{speaker}")
                )
                frames += len(values)
        return tuple(utterances)

    train = corpus("train", hours, 0)
    test = corpus("test", test_hours, len(train))
    text = ([f"w{w}" for w in sentence()] for _ in range(round(4000 * hours)))
    return segjax.Corpus(train, lexicon, ngram=estimate_bigram(text, lexicon)), segjax.Corpus(test)


class _Stages(logging.Handler):
    """Notes when training logs the first line of each stage."""

    def __init__(self):
        super().__init__()
        self.starts = {"features": time.perf_counter()}

    def emit(self, record):
        if stage := getattr(record, "stage", None):
            self.starts.setdefault(stage, time.perf_counter())


def stages(train, test, **network):
    """(name, seconds, seconds of speech, remark) for each stage, of Gaussians and of a network."""
    gaussians = yield from _stages_of(train, test, recipe="sat")
    yield from _stages_of(train, test, model="tdnn", init_model=gaussians, **network)


def _stages_of(train, test, **options):
    """A second run of a task compiles nothing."""
    lengths = [
        sum(len(u.ready_features()) for u in part.utterances) / 100 for part in (train, test)
    ]
    log, logger = _Stages(), logging.getLogger("segjax.training")
    logger.addHandler(log)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    model = segjax.train(train, **options)
    logger.removeHandler(log)
    edges = [*log.starts.values(), time.perf_counter()]
    for name, seconds in zip(log.starts, np.diff(edges), strict=True):
        yield f"train: {name}", seconds, lengths[0], ""
    yield "train", edges[-1] - edges[0], lengths[0], f"{model.family}, {model.num_states} states"
    tasks = {
        "align": (
            functools.partial(segjax.align, model, test),
            lambda x: f"{len(x)} of {len(test)} utterances",
        ),
        "decode": (
            functools.partial(segjax.decode, model, test),
            lambda x: f"{x.metrics['word_error']:.1%} word error",
        ),
    }
    for name, (task, remark) in tasks.items():
        for turn in ("first", "again"):
            started, result = time.perf_counter(), task()
            yield f"{name}, {turn}", time.perf_counter() - started, lengths[1], remark(result)
    return model


def main(argv):
    given = flags.FLAGS
    cluster.cache_compilations(given.compilation_cache)
    cluster.limit_blas_threads()
    if given.corpus:
        train = segjax.load_corpus(
            given.corpus, given.split, lexicon=given.lexicon, ngram=given.ngram
        )
        test = segjax.load_corpus(given.corpus, given.test_split)
    else:
        train, test = generated(given.hours, given.hours / 6, given.words)
    passes = dict.fromkeys(("epochs", "mmi_epochs") if given.epochs else (), given.epochs)
    devices = jax.devices()
    print(f"JAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}")
    print(f"{'stage':26}{'seconds':>9}{'× real time':>13}")
    for name, seconds, speech, remark in stages(train, test, **passes):
        print(f"{name:26}{seconds:9.1f}{speech / seconds:13,.0f}  {remark}".rstrip(), flush=True)


if __name__ == "__main__":
    flags.DEFINE_float("hours", 5.3, "Of generated training speech. The test speech is a sixth.")
    flags.DEFINE_integer("words", 20_000, "In the generated language.")
    flags.DEFINE_integer("epochs", None, "Of each of the network's losses. Default: as in `train`.")
    flags.DEFINE_string("corpus", None, "A corpus of stored features, in place of generated ones.")
    flags.DEFINE_string("split", "train", "Its part to train on.")
    flags.DEFINE_string("test_split", "test", "Its part to align and decode.")
    flags.DEFINE_string("lexicon", None, "Its lexicon.")
    flags.DEFINE_string("ngram", None, "Its ARPA n-gram.")
    flags.DEFINE_string("compilation_cache", "none", "Where to keep compiled code.")
    app.run(main)
