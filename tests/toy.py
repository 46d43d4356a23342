"""A toy language with known boundaries, as ready-made features, and small models of it."""

import csv
import dataclasses
import functools

import numpy as np
import soundfile

import segjax
from segjax.model.store import arrays_of

PHONES = {"a": (3, 0, 0), "b": (0, 3, 0), "c": (0, 0, 3), "d": (-3, -3, 0)}
LEXICON = {
    "ab": (("a", "b"),),
    "ca": (("c", "a"),),
    "dc": (("d", "c"), ("b", "d")),
}
QUICK = {
    "normalise": "none",
    "states": 2,
    "silence_states": 1,
    "mixtures": 2,
    "flat_iterations": 6,
    "split_iterations": 2,
    "iterations": 3,
    "lm_weight": 1.0,
}
NETWORK = {"width": 24, "layers": 2, "epochs": 12, "mmi_epochs": 2, "learning_rate": 0.02}


def speak(phones, rng, noise=0.5):
    """Frames, and each phone's length. Silence is None; a phone's frames rise a little."""
    lengths = rng.integers(4, 8, len(phones))
    parts = [
        np.add.outer(np.linspace(-0.5, 0.5, n), PHONES[p]) if p else np.full((n, 3), -2.5)
        for p, n in zip(phones, lengths, strict=True)
    ]
    frames = np.concatenate(parts)
    return (frames + noise * rng.normal(size=frames.shape)).astype(np.float32), lengths


@functools.cache
def corpus(count=60, seed=0, max_words=3, noise=0.5):
    rng, arrays, texts = np.random.default_rng(seed), [], []
    for index in range(count):
        words = rng.choice(list(LEXICON), 1 + index % max_words).tolist()
        ways = [LEXICON[word][rng.integers(len(LEXICON[word]))] for word in words]
        phones = [None]
        for way in ways:  # a pause keeps equal phones apart
            phones += [None] * (way[0] == phones[-1]) + list(way)
        arrays.append(speak([*phones, None], rng, noise)[0])
        texts.append(words)
    return segjax.corpus_from_arrays(
        arrays,
        texts,
        speakers=[f"s{seed}-{index % 10}" for index in range(count)],
        conditions={"snr": np.linspace(0, 30, count)},
        lexicon=LEXICON,
    )


def unseen():
    return corpus(12, seed=1)


@functools.cache
def model(family="gmm", **options):
    own = {"cdn": {"lm_weight": 0.1}, "tdnn": NETWORK}.get(family, {})
    return segjax.train(corpus(), model=family, **{**QUICK, **own, **options})


def with_more(base, arrays, texts):
    extra = segjax.corpus_from_arrays(arrays, texts, ids=[f"extra{i}" for i in range(len(texts))])
    return dataclasses.replace(base, utterances=base.utterances + extra.utterances)


def write(source, folder):
    """The corpus as files: returns the manifest. A lexicon goes beside it, as `lexicon.txt`."""
    folder.mkdir(exist_ok=True)
    with (folder / "manifest.csv").open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["id", "audio", "text", "speaker", "split", "snr"])
        for index, u in enumerate(source.utterances):
            name = f"{index}.npy" if u.audio is None else f"{index}.wav"
            if u.audio is None:
                np.save(folder / name, u.features)
            else:
                soundfile.write(folder / name, *u.audio)
            rows.writerow(
                [u.id, name, " ".join(u.words), u.speaker, u.split, u.conditions.get("snr")]
            )
    entries = [(w, way) for w, ways in (source.lexicon or {}).items() for way in ways]
    (folder / "lexicon.txt").write_text("".join(f"{w} {' '.join(way)}\n" for w, way in entries))
    return folder / "manifest.csv"


def flags(**options):
    return [f"--{name}={value}" for name, value in options.items()]


def assert_same_parameters(one, other, tolerance=0.0):
    ours, theirs = arrays_of(one), arrays_of(other)
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], tolerance, tolerance, err_msg=name)
