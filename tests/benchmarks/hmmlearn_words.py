"""Whole-word models with hmmlearn. As a script, it trains on FSDD from the audio."""

import sys
from collections import defaultdict
from pathlib import Path

import kaldi_native_fbank
import numpy as np
import soundfile
from hmmlearn import hmm

STATES = 8


def word_model(tokens, mixtures, implementation, iterations):
    """Left to right, from a uniform segmentation. hmmlearn's own k-means start is skipped."""
    frames = np.concatenate(tokens).astype(float)
    state = np.concatenate([np.arange(len(t)) * STATES // len(t) for t in tokens])
    mean, variance = (
        np.array([f(frames[state == s], 0) for s in range(STATES)]) for f in (np.mean, np.var)
    )
    options = {
        "n_iter": iterations,
        "tol": -np.inf,
        "init_params": "",
        "params": "tmc" if mixtures == 1 else "tmcw",
        "implementation": implementation,
    }
    if mixtures == 1:
        model = hmm.GaussianHMM(STATES, "diag", **options)
        model.means_, model.covars_ = mean, variance
    else:
        model = hmm.GMMHMM(STATES, mixtures, covariance_type="diag", covars_weight=1e-2, **options)
        offsets = np.linspace(-0.3, 0.3, mixtures)[:, None] * np.sqrt(variance)[:, None]
        model.means_ = mean[:, None] + offsets
        model.covars_ = np.repeat(variance[:, None], mixtures, 1)
        model.weights_ = np.full((STATES, mixtures), 1 / mixtures)
        model._init = lambda *data: None
    model.startprob_ = np.eye(STATES)[0]
    model.transmat_ = 0.8 * np.eye(STATES) + 0.2 * np.eye(STATES, k=1)
    model.transmat_[-1, -1] = 1
    return lambda: model.fit(frames, [len(token) for token in tokens])


def features(path):
    samples, rate = soundfile.read(path, dtype="float32")
    options = kaldi_native_fbank.MfccOptions()
    options.frame_opts.samp_freq = rate
    mfcc = kaldi_native_fbank.OnlineMfcc(options)
    mfcc.accept_waveform(rate, 32768 * samples)
    mfcc.input_finished()
    cepstra = np.array([mfcc.get_frame(t) for t in range(mfcc.num_frames_ready)])
    deltas = np.gradient(cepstra, axis=0)
    return np.hstack([cepstra - cepstra.mean(0), deltas, np.gradient(deltas, axis=0)])


if __name__ == "__main__":
    words = defaultdict(list)
    for path in Path(sys.argv[1]).glob("recordings/*.wav"):
        digit, _, take = path.stem.split("_")
        if int(take) >= 5:
            words[digit].append(features(path))
    for tokens in words.values():
        word_model(tokens, 4, sys.argv[2], 10)()
