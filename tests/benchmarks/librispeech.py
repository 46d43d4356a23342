"""Whole commands on Mini LibriSpeech, with a trained model. Each function takes the two folders."""

import csv
import functools
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

import segjax
from segjax.corpus.waveforms import load_samples
from segjax.formats.arpa import Table, write_arpa
from tests.benchmarks.measure import against, process, segjax_command


def _align(model_dir, corpus, out):
    places = (f"--model_dir={model_dir}", f"--corpus={corpus}", f"--out={out}")
    return segjax_command("align", *places, "--overwrite", "--compilation_cache=none")


def _manifest(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("id", "audio", "speaker", "text"), *rows])
    return path


def _rows(utterances):
    return [(u.id, u.audio, u.speaker, " ".join(u.words)) for u in utterances]


def align_librispeech(mini, model_dir):
    """Those utterances of dev-tune whose words the lexicon has, since the peer takes no others."""
    from tests.benchmarks import kaldi_aligner  # only this benchmark needs Kaldi's packages

    model, corpus = segjax.load_model(model_dir), segjax.load_corpus(mini, "dev-tune")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        known = kaldi_aligner.prepare(model, corpus, folder)
        manifest = _manifest(folder / "known.csv", _rows(known))
        peer = (sys.executable, kaldi_aligner.__file__, folder, folder / "states")
        turns = [(_align(model_dir, manifest, folder / "a"), process(*peer)) for _ in range(2)]
        aligned = len(np.load(folder / "states.npz"))
    ours, theirs = (min(side, key=lambda run: run["seconds"]) for side in zip(*turns, strict=True))
    return {**against(ours, theirs["seconds"]), "utterances": len(known), "peer_aligned": aligned}


def _joined(mini, model_dir, seconds):
    """Training sentences end to end, against the same sentences aligned one by one."""
    parts, chosen = [], []
    for utterance in segjax.load_corpus(mini, "train-clean-5").utterances[::4]:
        if sum(map(len, parts)) < 16000 * seconds:
            parts.append(load_samples(utterance).values)
            chosen.append(utterance)
    offsets = np.cumsum([0, *map(len, parts)]) / 16000
    alone = segjax.align(segjax.load_model(model_dir), segjax.Corpus(tuple(chosen)))
    expected = [
        at + w.start for u, at in zip(chosen, offsets, strict=False) for w in alone[u.id].words
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder, text = Path(scratch), " ".join(word for u in chosen for word in u.words)
        soundfile.write(folder / "long.flac", np.concatenate(parts), 16000)
        del parts
        run = _align(
            model_dir, _manifest(folder / "l.csv", [("l", "long.flac", "", text)]), folder / "a"
        )
        found = [float(x.split()[2]) for x in (folder / "a/words.ctm").read_text().splitlines()]
    near = float(np.mean(np.abs(np.subtract(found, expected)) <= 0.1))
    return {**run, "words": len(found), "audio_seconds": offsets[-1], "within_100_ms": near}


def six_minutes_librispeech(mini, model_dir):
    return _joined(mini, model_dir, 360)


def hour_librispeech(mini, model_dir):
    return _joined(mini, model_dir, 3600)


def _decode(model_dir, corpus, folder, *flags):
    places = (f"--model_dir={model_dir}", f"--corpus={corpus}", f"--out={folder / 'd'}")
    run = segjax_command("decode", *places, "--compilation_cache=none", *flags)
    return {**run, "word_error": json.loads((folder / "d/metrics.json").read_text())["word_error"]}


def decode_an_hour_librispeech(mini, model_dir):
    """All of dev-tune and its first sentences again, as one recording, under the trigram."""
    chosen = segjax.load_corpus(mini, "dev-tune").utterances
    chosen, rate = chosen + chosen[:40], 16000
    with tempfile.TemporaryDirectory() as scratch:
        folder, text = Path(scratch), " ".join(word for u in chosen for word in u.words)
        soundfile.write(
            folder / "long.flac", np.concatenate([load_samples(u).values for u in chosen]), rate
        )
        manifest = _manifest(folder / "l.csv", [("l", "long.flac", "", text)])
        seconds = soundfile.info(folder / "long.flac").duration
        return {
            **_decode(model_dir, manifest, folder, f"--ngram={next(mini.glob('*.arpa.gz'))}"),
            "audio_seconds": seconds,
        }


def _generated_language(phones, folder, words=200_000, bigrams=2_500_000, trigrams=1_200_000):
    """A lexicon and a trigram of about the size of LibriSpeech's own, of made-up words."""
    rng, names = np.random.default_rng(0), tuple(f"W{n}" for n in range(words))
    spellings = (
        " ".join(phones[i] for i in rng.integers(len(phones), size=n))
        for n in rng.integers(3, 11, words)
    )
    lines = (f"{name} {spelling}\n" for name, spelling in zip(names, spellings, strict=True))
    (folder / "lexicon.txt").write_text("".join(lines))
    chances = 1 / np.arange(1, words + 1)
    draw = functools.partial(rng.choice, words, p=chances / chances.sum())
    pairs = rng.permutation(np.unique(draw((2 * bigrams, 2)), axis=0))[:bigrams]
    triples = np.column_stack([pairs[rng.integers(len(pairs), size=trigrams)], draw(trigrams)])
    orders = [np.arange(words)[:, None], pairs, np.unique(triples, axis=0)]
    grams = np.vstack(
        [np.pad(x, ((0, 0), (0, 3 - x.shape[1])), constant_values=-1) for x in orders]
    )
    values = np.append(np.log(chances / chances.sum()), -rng.uniform(1, 9, len(grams) - words))
    histories = grams[: words + len(pairs)]
    tables = (Table(grams, values), Table(histories, -rng.uniform(0, 1, len(histories))))
    write_arpa(folder / "generated.arpa", names, *tables)
    return len(grams)


def large_vocabulary_librispeech(mini, model_dir):
    """One sentence, so that the time is nearly all reading the files and building the graph."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        entries = _generated_language(segjax.load_model(model_dir).inventory.phones, folder)
        first = segjax.load_corpus(mini, "dev-tune").utterances[:1]
        files = (f"--lexicon={folder / 'lexicon.txt'}", f"--ngram={folder / 'generated.arpa'}")
        run = _decode(model_dir, _manifest(folder / "one.csv", _rows(first)), folder, *files)
    return {"seconds": run["seconds"], "command_mb": run["command_mb"], "entries": entries}


CASES = (
    align_librispeech,
    six_minutes_librispeech,
    hour_librispeech,
    decode_an_hour_librispeech,
    large_vocabulary_librispeech,
)
