import io
import struct

import numpy as np
import pytest
import soundfile

from segjax.corpus.utterances import Utterance
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError
from segjax.formats.audio import decode_audio, read_audio
from segjax.formats.records import Samples

STEPS = np.round(12000 * np.sin(2 * np.pi * 440 * np.arange(16000) / 8000)).astype(np.int16)
TONE = (STEPS / 32768).astype(np.float32)


def encoded(values=TONE, kind="WAV", subtype=None, rate=8000):
    file = io.BytesIO()
    soundfile.write(file, values, rate, subtype, format=kind)
    return file.getvalue()


def sphere(order="01", coding="pcm", count=16000):
    header = (
        f"NIST_1A\n   1024\nchannel_count -i 1\nsample_count -i {count}\nsample_rate -i 8000\n"
        f"sample_n_bytes -i 2\nsample_byte_format -s2 {order}\n"
        f"sample_coding -s{len(coding)} {coding}\nend_head\n"
    )
    return header.encode().ljust(1024) + STEPS.astype("<i2" if order == "01" else ">i2").tobytes()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="x.WAV"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("kind", "subtype", "tolerance"),
    [
        ("WAV", "PCM_U8", 0.01),
        ("WAV", "PCM_24", 1e-6),
        ("WAV", "FLOAT", 0),
        ("WAV", "ULAW", 0.02),
        ("FLAC", None, 1e-4),
        ("AIFF", None, 1e-4),
        ("OGG", None, 0.1),
        ("MP3", None, 0.2),
    ],
)
def test_formats_are_told_by_content(saved, kind, subtype, tolerance):
    content = encoded(TONE, kind, subtype)
    for values, rate in [read_audio(saved(content, "x.raw")), decode_audio(content, "x")]:
        assert (rate, values.dtype) == (8000, np.float32)
        np.testing.assert_allclose(values, TONE, atol=tolerance)


def test_channels_are_averaged(saved):
    stereo = encoded(np.stack([TONE, 0 * TONE], axis=1), subtype="FLOAT")
    np.testing.assert_allclose(read_audio(saved(stereo)).values, TONE / 2)


@pytest.mark.parametrize("order", ["01", "10"])
def test_sphere_named_wav_is_read_in_either_byte_order(saved, order):
    np.testing.assert_array_equal(read_audio(saved(sphere(order))).values, TONE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (encoded(TONE[:0]), "is empty"),
        (b"words, not sound" * 9, "is not audio"),
        (sphere(coding="pcm,embedded-shorten-v2.00"), "shorten.*sph2pipe"),
        (sphere(count=10**12), "truncated"),
        (encoded(np.append(TONE, [np.nan]), subtype="FLOAT"), "non-finite"),
        (encoded(TONE * 1e20, subtype="FLOAT"), "full scale"),
        (encoded(rate=1), "sample rate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=f"x.WAV: .*{cause}"):
        read_audio(saved(content))


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF", "AU", "NIST", "W64", "RF64", "OGG", "MP3"])
@pytest.mark.parametrize("kept", [0.5, 0.9])
def test_a_cut_file_is_refused(saved, kind, kept):
    content = encoded(np.random.default_rng(0).normal(0, 0.1, 80000), kind)
    with pytest.raises(InputError, match=r"x.WAV: .*truncated"):
        read_audio(saved(content[: int(len(content) * kept)]))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent.wav: no such file"):
        read_audio(tmp_path / "absent.wav")
    with pytest.raises(InputError, match="not a regular file"):
        read_audio(tmp_path)


@pytest.mark.parametrize("size", [0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_written_to_a_pipe_is_read(size):
    content = bytearray(encoded(STEPS))
    content[4:8] = content[40:44] = struct.pack("<I", size)
    np.testing.assert_array_equal(decode_audio(bytes(content), "pipe").values, TONE)


def test_the_length_limit_is_checked_from_the_header(saved):
    content = bytearray(encoded(kind="FLAC"))
    content[22:26] = struct.pack(">I", 4_000_000_000)  # FLAC's count of samples
    with pytest.raises(InputError, match="limit for an utterance is 7200 s"):
        read_audio(saved(bytes(content)))


def test_damaged_headers_are_read_or_refused():
    rng = np.random.default_rng(0)
    for content in [encoded(), encoded(kind="FLAC"), encoded(kind="AIFF"), sphere()] * 50:
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(60, size=2)] = rng.integers(256, size=2)
        try:
            assert np.isfinite(decode_audio(damaged.tobytes(), "x").values).all()
        except InputError as error:
            assert str(error).startswith("x: ")


def test_every_kind_of_audio_is_cut_alike(saved):
    for audio in [saved(encoded(STEPS)), Samples(TONE, 8000), lambda: Samples(TONE, 8000)]:
        cut = load_samples(Utterance("u", audio, start=0.251, end=0.5))
        np.testing.assert_array_equal(cut.values, TONE[2008:4000])
        assert len(load_samples(Utterance("u", audio, start=1, end=2.01)).values) == 8000
        for start, end in [(1, 0.5), (-1, 1), (2, None), (1, 3), (0, np.nan)]:
            with pytest.raises(InputError, match=" s to "):
                load_samples(Utterance("u", audio, start=start, end=end))


def test_resampling_keeps_a_tone():
    values, rate = load_samples(Utterance("u", Samples(TONE, 8000)), 22050)
    expected = 12000 / 32768 * np.sin(2 * np.pi * 440 * np.arange(44100) / rate)
    np.testing.assert_allclose(values[500:-500], expected[500:-500], atol=1e-3)


def test_integer_samples_are_refused():
    with pytest.raises(InputError, match=r"utterance u: .*int16"):
        load_samples(Utterance("u", Samples(STEPS, 8000)))


@pytest.mark.parametrize("sizes", [(0, 0), (36, 0), (8, 0), (2084, 2048), (0xFFFFFFFF, 0)])
def test_a_wav_whose_recorder_never_wrote_its_sizes_is_read_whole(saved, sizes):
    content = bytearray(encoded(STEPS))
    content[4:8], content[40:44] = (struct.pack("<I", size) for size in sizes)
    np.testing.assert_array_equal(read_audio(saved(bytes(content))).values, TONE)


def test_a_tag_after_a_wav_is_no_sound(saved):
    content = encoded(STEPS) + b"ID3\x03" + bytes(range(256)) * 20
    np.testing.assert_array_equal(read_audio(saved(content)).values, TONE)
