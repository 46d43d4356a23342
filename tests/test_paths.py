"""Buckets, on fsspec's file system in memory. No test may open a real one."""

import shutil

import fsspec
import numpy as np
import pytest
import soundfile

from segjax.corpus.load import load_corpus, summary
from segjax.errors import InputError
from segjax.formats.audio import read_audio
from segjax.paths import as_path
from tests.corpus.test_layouts import make

CORPORA = {
    "folders": {"wav/ann/a.txt": "go"},
    "subtitles": {"wav/ann/a.srt": "1\n00:00:00,100 --> 00:00:00,200\ngo"},
    "manifest": {"manifest.csv": "audio,text\n./wav/ann/a.wav,go"},
    "nemo": {"lists/train.json": '{"audio_filepath": "../wav/ann/a.wav", "text": "go"}'},
    "kaldi": {"wav.scp": "a wav/ann/a.wav", "text": "a go"},
    "sphinx": {
        "etc/x_train.fileids": "ann/a",
        "etc/x_train.transcription": "go (a)",
        "etc/x.dic": "go G",
    },
}


@pytest.fixture
def bucket(tmp_path):
    """Moves `tmp_path / "local"` into a bucket, and gives its URL."""
    memory = fsspec.filesystem("memory")

    def upload():
        memory.put(str(tmp_path / "local"), "/bucket/data", recursive=True)
        shutil.rmtree(tmp_path / "local")
        return "memory://bucket/data"

    yield upload
    memory.store.clear()
    memory.pseudo_dirs[:] = [""]


@pytest.mark.parametrize("layout", CORPORA)
def test_a_corpus_in_a_bucket_is_the_same_corpus(tmp_path, bucket, layout):
    def contents(path):
        corpus = load_corpus(path)
        rows = [
            (u.id, u.words, u.speaker, u.end, *read_audio(u.audio).values)
            for u in corpus.utterances
        ]
        return rows, corpus.lexicon, summary(corpus)

    make(tmp_path / "local", "wav/ann/a.wav", **CORPORA[layout])
    soundfile.write(tmp_path / "local/wav/ann/a.wav", np.linspace(0, 1, 4000), 8000)
    assert contents(tmp_path / "local") == contents(bucket())


def test_features_and_faults_in_a_bucket(tmp_path, bucket):
    make(tmp_path / "local", **{"m.csv": "audio\na.npy\nmemory://bucket/data/absent.wav"})
    np.save(tmp_path / "local/a.npy", np.eye(2))
    features, absent = load_corpus(bucket() + "/m.csv").utterances
    np.testing.assert_array_equal(features.features(), np.eye(2))
    with pytest.raises(InputError, match=r"memory://bucket/data/absent\.wav: no such file"):
        read_audio(absent.audio)
    with pytest.raises(InputError, match="no such file or folder"):
        load_corpus("memory://bucket/other")


def test_a_web_address_is_never_opened():
    with pytest.raises(InputError, match="download it"):
        as_path("https://corpus.invalid/a.wav")
