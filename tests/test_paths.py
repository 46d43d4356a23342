"""Buckets, on fsspec's file system in memory. No test may open a real one."""

import shutil

import fsspec
import numpy as np
import pytest
import soundfile

from segjax.cli.main import main
from segjax.corpus.load import load_corpus, summary
from segjax.errors import InputError
from segjax.formats.audio import read_audio
from segjax.paths import as_path
from segjax.training import checkpoints
from tests import toy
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


def test_a_job_may_keep_everything_in_a_bucket(tmp_path, bucket, monkeypatch, capsys):
    toy.write(toy.corpus(), tmp_path / "local")
    data, model, out = bucket(), as_path("memory://bucket/model"), as_path("memory://bucket/out")
    monkeypatch.chdir(tmp_path)
    train = [
        "train",
        *toy.flags(corpus=data, lexicon=f"{data}/lexicon.txt", out=model, **toy.QUICK),
    ]

    def pre_empted(*arguments, save=checkpoints.save):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save", pre_empted)
        assert main(train) == 130
    assert main(train) == 0
    assert "resuming from memory://bucket/model.checkpoint" in capsys.readouterr().err
    assert sorted(path.name for path in model.parent.iterdir()) == ["data", "model"]
    assert main(train) == 0 and "is already trained" in capsys.readouterr().out

    flags = toy.flags(model_dir=model, corpus=data, out=out)
    assert main(["align", *flags]) == 0
    assert main(["align", *flags]) == 1 and "is not empty" in capsys.readouterr().err
    (out / "000000.TextGrid").write_text("corrected")
    assert main(["align", "--overwrite", *flags]) == 0
    assert (out / "000000.TextGrid").read_text() == "corrected"
    assert (out / "new/000000.TextGrid").exists() and not (out / ".segjax-partial").exists()
    assert main(["decode", "--overwrite", *flags]) == 0
    assert main(["score", *toy.flags(ref=out / "ref.trn", hyp=out / "hyp.trn")]) == 0
    assert not list(tmp_path.iterdir())
