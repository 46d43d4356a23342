import kaldi_native_fbank as kaldi
import numpy as np
import pytest
from scipy import linalg, signal

from segjax.errors import InputError
from segjax.features.pipeline import BLOCK_FRAMES, blocks_step, compute_features
from segjax.features.settings import FrontEnd
from segjax.formats.audio import read_audio

KINDS = ("mfcc", "lpcc", "plp")


def resonant_noise(count, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.02, count)
    return signal.lfilter([1], [1, -1.2, 0.8], noise).astype(np.float32)


def run_kaldi(computer, samples, rate):
    computer.accept_waveform(rate, (samples * 32768).tolist())
    computer.input_finished()
    return np.array([computer.get_frame(t) for t in range(computer.num_frames_ready)])


def kaldi_mfcc(samples, front_end):
    options = kaldi.MfccOptions()
    frame, mel = options.frame_opts, options.mel_opts
    frame.dither, frame.samp_freq, frame.preemph_coeff = 0, front_end.rate, front_end.preemphasis
    frame.frame_length_ms, frame.frame_shift_ms = front_end.window_ms, front_end.hop_ms
    mel.num_bins, mel.low_freq = front_end.mel_bins, front_end.low_frequency
    mel.high_freq = front_end.high_frequency or 0
    options.num_ceps, options.cepstral_lifter = front_end.cepstra, front_end.lifter
    return run_kaldi(kaldi.OnlineMfcc(options), samples, front_end.rate)


def cepstra_by_fft(autocorrelation, count):
    """Solve the normal equations directly, and transform the log of the model's spectrum."""
    r = autocorrelation.copy()
    r[0] *= 1 + 1e-5
    a = np.append(1, -linalg.solve_toeplitz(r[:-1], r[1:]))
    return np.fft.irfft(-np.log(np.abs(np.fft.rfft(a, 8192)) ** 2))[1:count]


def slopes(values):
    return signal.savgol_filter(values, 5, 1, deriv=1, axis=0, mode="nearest")


@pytest.mark.parametrize(
    "front_end",
    [
        FrontEnd(sample_rate=8000),
        FrontEnd(sample_rate=22050),
        FrontEnd("mfcc", 16000, 32, 8, 20, 40, low_frequency=100, high_frequency=7000, lifter=0),
        FrontEnd(sample_rate=8000, preemphasis=0, deltas=0),
    ],
)
def test_mfcc_agrees_with_kaldi(front_end):
    samples = resonant_noise(9001) + 0.01
    expected = kaldi_mfcc(samples, front_end)
    (features,) = compute_features([samples], front_end)
    assert features.shape == (len(expected), front_end.dimension)
    np.testing.assert_allclose(features[:, : front_end.cepstra], expected, atol=2e-3)


def test_c0_is_kaldis_but_for_its_scale_and_finds_the_same_silence():
    samples, options = resonant_noise(4000), kaldi.MfccOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq, options.use_energy = 0, 8000, False
    theirs = run_kaldi(kaldi.OnlineMfcc(options), samples, 8000)[:, 0]
    sounds = [samples, np.zeros(400), np.random.default_rng(0).normal(0, 0.01, 8000)]
    c0, log = (
        compute_features(sounds, FrontEnd(sample_rate=8000, energy=kind)) for kind in ("c0", "log")
    )
    assert np.ptp(c0[0][:, 0] - theirs / np.sqrt(23)) < 2e-3 < np.ptp(theirs)
    np.testing.assert_allclose(c0[0][:, 1:13], log[0][:, 1:13], atol=1e-4)
    np.testing.assert_allclose(c0[1][:, 0], log[1][:, 0], atol=1e-4)
    assert np.mean(c0[2][:, 0] - log[2][:, 0]) == pytest.approx(0, abs=0.3)


def test_mfcc_of_real_speech_agrees_with_kaldi(real_data):
    samples, rate = read_audio(real_data / "fsdd/recordings/7_jackson_10.wav")
    front_end = FrontEnd(sample_rate=rate)
    (features,) = compute_features([samples], front_end)
    np.testing.assert_allclose(features[:, :13], kaldi_mfcc(samples, front_end), atol=2e-3)


def test_lpc_cepstra_agree_with_a_direct_solution():
    samples = resonant_noise(1000)
    front_end = FrontEnd("lpcc", 8000, cepstra=16, lpc_order=10, lifter=0, deltas=0)
    (features,) = compute_features([samples], front_end)
    for t, row in enumerate(features):
        x = samples[80 * t : 80 * t + 200].astype(float)
        x -= x.mean()
        x = (x - 0.97 * np.append(x[0], x[:-1])) * np.hanning(200) ** 0.85
        expected = cepstra_by_fft(np.correlate(x, x, "full")[199:210], 16)
        np.testing.assert_allclose(row[1:], expected, atol=1e-3)


def test_plp_agrees_with_a_direct_solution_on_kaldis_filter_bank():
    samples = resonant_noise(1000)
    options = kaldi.FbankOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq = 0, 8000
    options.mel_opts.num_bins = 23
    energies = np.exp(run_kaldi(kaldi.OnlineFbank(options), samples, 8000).astype(float))
    omega = 2 * np.pi * (np.geomspace(720, 4700, 25)[1:-1] - 700)
    curve = (omega**2 + 56.8e6) * omega**4 / ((omega**2 + 6.3e6) ** 2 * (omega**2 + 0.38e9))
    (features,) = compute_features([samples], FrontEnd("plp", 8000, lifter=0, deltas=0))
    for row, loudness in zip(features, np.cbrt(energies * curve), strict=True):
        autocorrelation = np.fft.irfft([loudness[0], *loudness, loudness[-1]])[:13]
        np.testing.assert_allclose(row[1:], cepstra_by_fft(autocorrelation, 13), atol=1e-3)


def test_deltas_cross_blocks_but_never_utterances():
    front_end = FrontEnd(sample_rate=8000)
    sizes = [200, 199, 80 * (2 * BLOCK_FRAMES + 3), 0, 280, 5000]
    waveforms = [resonant_noise(size + 1, size)[1:] for size in sizes]
    together = compute_features(waveforms, front_end)
    assert [len(features) for features in together] == [1, 0, 2 * BLOCK_FRAMES + 1, 0, 2, 61]
    for waveform, features in zip(waveforms, together, strict=True):
        if len(features):
            statics = kaldi_mfcc(waveform, front_end)
            expected = np.hstack([statics, slopes(statics), slopes(slopes(statics))])
            np.testing.assert_allclose(features, expected, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_digital_silence_looks_like_rounding_noise(kind):
    rounding = np.random.default_rng(0).uniform(-0.5, 0.5, 8000) / 32768
    silence, noise = compute_features([np.zeros(8000), rounding], FrontEnd(kind, 8000))
    np.testing.assert_allclose(silence - silence[0], 0, atol=1e-4)
    assert np.all(np.abs(silence[0] - noise.mean(axis=0)) < 2 * noise.std(axis=0))


@pytest.mark.parametrize("kind", KINDS)
def test_tones_clicks_and_offsets_give_moderate_features(kind):
    n = np.arange(2000)
    signals = [np.sin(n * 0.02), np.sin(n), 1e6 * np.sin(n * 2.5), (-1.0) ** n, n == 300, n * 0 + 1]
    for features in compute_features(signals, FrontEnd(kind, 8000)):
        assert np.abs(features).max() < 300


def test_fifty_lengths_compile_once():
    front_end = FrontEnd(sample_rate=8000, lifter=21)
    before = blocks_step._cache_size()
    for size in range(50):
        compute_features([resonant_noise(200 + 997 * size)], front_end)
    assert blocks_step._cache_size() == before + 1


def test_empty_mel_filters_are_refused():
    with pytest.raises(InputError, match="mel_bins=200"):
        compute_features([np.zeros(800)], FrontEnd(sample_rate=8000, mel_bins=200))
