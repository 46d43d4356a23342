from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from segjax.errors import InputError
from segjax.formats.audio import decode_audio, read_audio

RATE = 16000
LOUD = np.convolve(np.random.default_rng(0).normal(0, 0.2, RATE), np.hanning(8) / 4, "same")
SOUND = np.concatenate([LOUD, np.zeros(2 * RATE), LOUD]).astype(np.float32)


def record(path, kind, codec, channels=(SOUND,), options=None, video=False, late=0.0):
    with av.open(path, "w", format=kind, options=options or {}) as container:
        layout = ("mono", "stereo")[len(channels) - 1]
        stream = container.add_stream(codec, rate=RATE, layout=layout)
        if codec == "mp3":  # at a variable rate
            stream.codec_context.qscale = True
        if video:
            picture = container.add_stream("mpeg4", rate=1, width=16, height=16)
            container.mux(picture.encode(av.VideoFrame(16, 16, "yuv420p")) + picture.encode())
        frame = av.AudioFrame.from_ndarray(np.stack(channels), "fltp", layout)
        frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), int(late * RATE)
        container.mux(stream.encode(frame) + stream.encode())
    return path


def lag(values):
    size = 1 << 18
    products = np.fft.irfft(np.fft.rfft(values, size) * np.fft.rfft(SOUND, size).conj())
    return (products.argmax() + size // 2) % size - size // 2


@pytest.mark.parametrize(
    ("kind", "codec", "more"),
    [
        ("ipod", "aac", {}),
        ("ipod", "alac", {}),
        ("adts", "aac", {}),
        ("mp4", "aac", {"options": {"movflags": "frag_keyframe+empty_moov"}}),
        ("mp3", "mp3", {"options": {"write_xing": "0"}}),
        ("mp3", "mp3", {"options": {"write_xing": "0", "id3v2_version": "0"}}),
        ("mp4", "aac", {"video": True}),
        ("matroska", "flac", {"video": True, "late": 0.5}),
    ],
)
def test_sound_is_read_whole_and_on_time_whatever_its_name(tmp_path, kind, codec, more):
    path = record(tmp_path / "x.wav", kind, codec, **more)
    values, rate = read_audio(path)
    late = more.get("late", 0) * RATE
    assert (rate, lag(values)) == (RATE, late)
    assert 0 <= len(values) - late - len(SOUND) < 0.1 * RATE
    np.testing.assert_array_equal(read_audio(path, 3, 3.5).values, values[3 * RATE :][: RATE // 2])


def test_one_channel_of_a_phone_call(tmp_path):
    path = record(tmp_path / "x.m4a", "ipod", "aac", (0 * SOUND, SOUND))
    assert np.abs(read_audio(path, channel=0).values).max() < 0.01
    assert lag(read_audio(path, channel=1).values) == 0
    with pytest.raises(InputError, match="has 2 channels, so there is no channel 3"):
        read_audio(path, channel=2)


def test_a_replaced_file_is_decoded_again(tmp_path):
    before = read_audio(record(tmp_path / "x.m4a", "ipod", "aac"))
    after = read_audio(record(tmp_path / "x.m4a", "ipod", "aac", (SOUND[:RATE],)))
    assert len(after.values) < len(before.values) / 3


@pytest.mark.parametrize(("kind", "codec"), [("ipod", "aac"), ("matroska", "flac"), ("mp3", "mp3")])
def test_a_cut_file_is_refused(tmp_path, kind, codec):
    content = record(tmp_path / "x", kind, codec).read_bytes()
    with pytest.raises(InputError, match=r"cut: .*truncated"):
        decode_audio(content[: len(content) // 2], "cut")


def test_a_playlist_is_no_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", SOUND, RATE)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.wav\n")
    with pytest.raises(InputError, match="is not audio"):
        read_audio("list.mp4")


def test_flac_from_a_pipe_has_no_length(tmp_path):
    soundfile.write(tmp_path / "x.flac", SOUND, RATE)
    content = bytearray((tmp_path / "x.flac").read_bytes())
    content[22:26] = bytes(4)  # its count of samples
    np.testing.assert_allclose(decode_audio(bytes(content), "pipe").values, SOUND, atol=1e-4)


def test_a_tagged_mp3_is_whole_and_on_time_and_its_tags_need_not_be_unicode(tmp_path):
    # PyAV 19 writes a wrong delay into this tag, so libsndfile makes the file.
    with soundfile.SoundFile(tmp_path / "x", "w", RATE, 1, format="MP3") as sound:
        sound.title = "cafe"
        sound.write(SOUND)
    content = (tmp_path / "x").read_bytes()
    assert b"cafe" in content
    values = decode_audio(content.replace(b"cafe", b"caf\xe9"), "x").values
    assert (lag(values), len(values)) == (0, len(SOUND))
