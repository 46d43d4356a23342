import shlex
import struct

import numpy as np
import pytest
import soundfile

from segjax.corpus.load import load_corpus
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError


@pytest.fixture
def kaldi_io():
    return pytest.importorskip("kaldi_native_io")


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)


def test_segments_speakers_and_paths_from_the_recipe(tmp_path):
    soundfile.write(tmp_path / "a b.wav", np.zeros(8000), 8000)
    files = {
        "wav.scp": "r a b.wav\n",
        "segments": "u1 r 0 0.25\nu2 r 0.25 -1\n",
        "text": "u2\nu1 yes (laughs)\n",
        "utt2spk": "u1 ann\nu2 bob\n",
        "spk2gender": "ann f\n",
    }
    write(tmp_path / "data/train", files)
    utterances = load_corpus(tmp_path / "data/train", "test").utterances
    assert [(u.words, u.speaker, u.sex, len(load_samples(u).values)) for u in utterances] == [
        (("yes", "(laughs)"), "ann", "f", 2000),
        ((), "bob", None, 6000),
    ]
    assert utterances[0].origin.endswith("text:2")


@pytest.mark.parametrize("table", ["wav.scp", "feats.scp"])
def test_a_pipe_needs_the_flag(tmp_path, table):
    write(tmp_path, {table: f"u touch {shlex.quote(str(tmp_path / 'ran'))} |\n"})
    with pytest.raises(InputError, match=f"{table}:1: .*--allow_pipes"):
        load_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_allowed_pipes_give_audio_or_their_failure(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.full(80, 0.5), 8000)
    write(tmp_path, {"wav.scp": f"a cat {shlex.quote(str(tmp_path / 'a.wav'))} |\nb exit 3 |\n"})
    good, bad = load_corpus(tmp_path, allow_pipes=True).utterances
    np.testing.assert_array_equal(load_samples(good).values, np.full(80, 0.5))
    with pytest.raises(InputError, match=r"wav\.scp:2: .*status 3"):
        load_samples(bad)


def test_features_whole_by_range_and_piped(tmp_path, kaldi_io):
    x = np.arange(12, dtype=np.float32).reshape(4, 3)
    with kaldi_io.FloatMatrixWriter(f"ark:{tmp_path}/a.ark") as writer:
        writer.write("u", x)
    pipe = f"tail -c +3 {shlex.quote(str(tmp_path / 'a.ark'))} |"
    write(tmp_path, {"feats.scp": f"a a.ark:2\nb a.ark:2[1:2,0:1]\nc {pipe}\n"})
    utterances = load_corpus(tmp_path, allow_pipes=True).utterances
    for utterance, expected in zip(utterances, [x, x[1:3, :2], x], strict=True):
        np.testing.assert_array_equal(utterance.features(), expected)


@pytest.mark.parametrize(
    ("entry", "content", "cause"),
    [
        ("a.ark", b"\0BFM " + struct.pack("<bibi", 4, 2**30, 4, 2**30), "claims"),
        ("a.ark", b"\0BFM " + struct.pack("<bibi", 4, 2, 4, 1) + b"1234", "no whole"),
        ("a.ark", b" [ 1 2\n 3", "no whole"),
        ("a.ark:99", b"", "no Kaldi matrix"),
        ("true |[0:1]", b"", "cannot be read"),  # Kaldi itself would run this
    ],
)
def test_bad_features_are_named(tmp_path, kaldi_io, entry, content, cause):
    (tmp_path / "a.ark").write_bytes(content)
    write(tmp_path, {"feats.scp": f"u {entry}\n"})
    with pytest.raises(InputError, match=f"feats.scp:1: .*{cause}"):
        load_corpus(tmp_path).utterances[0].features()


def test_folders_written_by_kaldi(real_data, kaldi_io):
    folder = real_data / "formats/kaldi/mini_librispeech2"
    frames = dict(line.split() for line in (folder / "utt2num_frames").read_text().splitlines())
    utterances = load_corpus(folder, kaldi_features=True).utterances
    assert {u.id: u.features().shape for u in utterances} == {
        name: (int(count), 13) for name, count in frames.items()
    }
    # Loading only lists the pipes; none of them runs until its audio is asked for.
    listed = load_corpus(folder.with_name("mini_librispeech"), allow_pipes=True).utterances
    assert all(u.words and u.sex and u.end for u in listed)


@pytest.mark.parametrize("segments", [{}, {"segments": "u r 0 0.01\n"}])
def test_the_first_channel_is_taken_as_in_kaldi(tmp_path, segments):
    soundfile.write(tmp_path / "a.wav", np.full((80, 2), [0.25, -0.5]), 8000)
    for source in ("a.wav", f"cat {shlex.quote(str(tmp_path / 'a.wav'))} |"):
        write(tmp_path, {"wav.scp": f"r {source}\n", **segments})
        (utterance,) = load_corpus(tmp_path, allow_pipes=True).utterances
        np.testing.assert_array_equal(load_samples(utterance).values, np.full(80, 0.25))
