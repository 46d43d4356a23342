"""Time and memory of whole commands, and how they grow."""

import dataclasses
import functools
import tempfile
from pathlib import Path

import numpy as np

import segjax
from segjax.batching import devices
from segjax.corpus import feature_store
from segjax.corpus.extraction import extract
from segjax.corpus.utterances import Utterance
from segjax.corpus.waveforms import load_samples
from segjax.language.ngram import estimate_bigram
from segjax.model.model import with_parameters
from tests.benchmarks.measure import clock, em_iteration, in_turn, segjax_command, steady

ROUGH = {"init": "kmeans", "iterations": 2}  # a model of the default size, made quickly


def _train(corpus, scratch, *flags):
    places = (f"--corpus={corpus}", f"--out={scratch}/m", f"--compilation_cache={scratch}/cache")
    return segjax_command("train", *places, "--overwrite", *flags)


def _cold(corpus, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        return _train(corpus, scratch, *flags)


def train_fsdd(data):
    """Twice, to count what the second run adds to the cache of compiled code."""
    with tempfile.TemporaryDirectory() as scratch:
        cold, compiled = _train(data / "fsdd", scratch), set(Path(scratch, "cache").iterdir())
        warm = _train(data / "fsdd", scratch)["seconds"]
        again = set(Path(scratch, "cache").iterdir()) - compiled
    return {**cold, "warm_seconds": warm, "compiled": len(compiled), "compiled_again": len(again)}


def train_fsdd_segmental(data):
    return _cold(data / "fsdd", "--model=segmental")


def train_an4_segmental(data):
    return _cold(data / "an4", "--model=segmental")


def train_an4(data):
    return _cold(data / "an4")


def mode_two(data):
    train, test = (segjax.load_corpus(data / "an4", split) for split in ("train", "test"))
    model = segjax.train(train, segment_scores="shape", **ROUGH)
    features = extract(test.utterances, model.front_end)  # so that only decoding is timed
    test = segjax.corpus_from_arrays(list(features))
    model = dataclasses.replace(
        model, front_end=dataclasses.replace(model.front_end, normalise="none")
    )
    plain = functools.partial(segjax.decode, with_parameters(model, boundaries=None), test)
    figures = in_turn(
        lambda: segjax.decode(model, test), lambda: min(clock(plain), clock(plain)), 4
    )
    seconds, baseline = figures["seconds"], figures["peer_seconds"]
    return {"baseline_seconds": baseline, "seconds": seconds, "ratio": seconds / baseline}


def thousand_words(data):
    """Made-up words of AN4's phones, under a bigram that needs its whole table."""
    model = segjax.train(segjax.load_corpus(data / "an4", "train"), **ROUGH)
    rng = np.random.default_rng(0)
    phones = list(model.inventory.units)[:-1]
    lexicon = {
        f"w{n}": (tuple(rng.choice(phones, rng.integers(3, 10)).tolist()),) for n in range(1000)
    }
    ngram = estimate_bigram(rng.choice(list(lexicon), (3000, 10)).tolist(), lexicon)
    model = dataclasses.replace(
        model,
        inventory=dataclasses.replace(model.inventory, lexicon=lexicon),
        language=dataclasses.replace(model.language, vocabulary=tuple(lexicon), ngram=ngram),
    )
    test = segjax.load_corpus(data / "an4", "test")
    audio = sum(len(values) / rate for values, rate in map(load_samples, test.utterances))
    with tempfile.TemporaryDirectory() as scratch:
        segjax.save_model(model, f"{scratch}/m")
        run = segjax_command(
            "decode",
            f"--model_dir={scratch}/m",
            f"--corpus={data / 'an4'}",
            f"--out={scratch}/d",
            "--compilation_cache=none",
        )
    return {**run, "audio_seconds": audio}


def _growth(utterances, words):
    """An EM iteration on features that are made on demand, and so take no memory.

    A word is 36 frames, in which the mean moves through 12 steps of its own.
    """
    means = np.random.default_rng(0).normal(0, 0.5, (10, 12, 39)).astype(np.float32).repeat(3, 1)

    def utterance(index):
        said = np.random.default_rng(index).integers(10, size=words)

        def features():
            noise = np.random.default_rng(index).standard_normal((36 * words, 39), np.float32)
            return means[said].reshape(-1, 39) + noise

        return Utterance(str(index), features=features, words=tuple(map(str, said)))

    corpus = segjax.Corpus(tuple(map(utterance, range(utterances))))
    small = segjax.Corpus(
        tuple(
            dataclasses.replace(
                corpus.utterances[0],
                id=str(n),
                features=means[n % 10] + np.random.default_rng(n).normal(size=(36, 39)),
                words=(str(n % 10),),
            )
            for n in range(500)
        )
    )
    options = {"mixtures": 4, "normalise": "none", "silence_states": 0}
    start = segjax.train(small, init="kmeans", iterations=2, **options)
    return steady(em_iteration(corpus, init_model=start, iterations=0, **options)[0], 2)


def growth_base(data):
    return _growth(512, 10)


def growth_utterances(data):
    return _growth(5120, 10)


def growth_length(data):
    return _growth(512, 100)


def growth_streamed(data):
    """As for a corpus larger than memory: features are read from disk in every iteration."""
    feature_store.MEMORY_BYTES, devices._CPU_BYTES = 0, 32 << 20
    return _growth(5120, 10)


CASES = (
    train_fsdd,
    train_fsdd_segmental,
    train_an4,
    train_an4_segmental,
    mode_two,
    thousand_words,
    growth_base,
    growth_utterances,
    growth_length,
    growth_streamed,
)
