import numpy as np
import soundfile

import segjax
from segjax.corpus.synthetic import synthetic_corpus


def test_speech_may_run_over_the_times_of_cues_that_touch(tmp_path):
    corpus = synthetic_corpus(voices=2, takes=2)
    model, said = segjax.train(corpus, mixtures=1), corpus.utterances[:6:2]
    rate, alone = said[0].audio.rate, segjax.align(model, corpus)
    starts = np.cumsum([0, *(len(u.audio.values) / rate for u in said)])
    soundfile.write(tmp_path / "talk.wav", np.concatenate([u.audio.values for u in said]), rate)
    truth = [start + alone[u.id].words[0].start for start, u in zip(starts, said, strict=False)]
    edges = [0, truth[1] + 0.15, truth[1] + 0.3, starts[-1]]  # the second cue lies inside its word
    cues = [
        f"00:00:{start:06.3f} --> 00:00:{end:06.3f}\n{u.words[0].title()}."
        for start, end, u in zip(edges, edges[1:], said, strict=False)
    ]
    (tmp_path / "talk.srt").write_text("\n\n".join(cues))
    talk = segjax.load_corpus(tmp_path)
    aligned = segjax.align(model, talk)
    found = [u.start + aligned[u.id].words[0].start for u in talk.utterances]
    np.testing.assert_allclose(found, truth, atol=0.05)
    assert [x.words[0].label for x in aligned.values()] == [u.words[0].title() for u in said]
