"""Prints the table of docs/speed.md: whole commands, in turns with their peers, on one core.

Each measurement is kept in --work, so the same command resumes.
"""

import compileall
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from absl import app, flags

import segjax
from segjax.corpus.waveforms import load_samples
from segjax.formats.lexicon import read_lexicon
from segjax.formats.transcripts import read_transcripts
from segjax.language.cmudict import cmudict
from tests.benchmarks import kaldi

DATA = flags.DEFINE_string("data", None, "The folder of corpora.", required=True)
MINI = flags.DEFINE_string("mini", None, "Mini LibriSpeech. Default: mini-librispeech in --data.")
WORK = flags.DEFINE_string("work", None, "A folder for the models and the times.", required=True)
PEERS = flags.DEFINE_string("peers", None, "An environment with Kaldi and MFA. Default: no peers.")
SCRIPTS = flags.DEFINE_string("kaldi_scripts", None, "egs/wsj/s5 in Kaldi's sources.")
CORE = flags.DEFINE_integer("core", 0, "The core that every command gets.")

# A child's peak memory counts its parent's at the fork, so a small process stands between.
MEASURE = (
    "import resource as r, subprocess as s, sys; s.run(['bash', '-c', sys.argv[1]], check=True);"
    "u = r.getrusage(r.RUSAGE_CHILDREN);"
    "open(sys.argv[2], 'w').write(str([u.ru_utime + u.ru_stime, u.ru_maxrss / 2**20]))"
)


def timed(name, command):
    """Returns the CPU seconds and the peak memory of a shell command, as a cell of the table."""
    if not (record := Path(f"{name}.json")).exists():
        with Path(f"{name}.log").open("w") as log:
            line = [sys.executable, "-c", MEASURE, command, record]
            subprocess.run(line, stdout=log, stderr=log, check=True)
    seconds, gigabytes = json.loads(record.read_text())
    return f"{seconds:,.{int(seconds < 20)}f} s, {gigabytes:.1f} GB"


def ours(name, arguments, cache=None):
    """The compiled code is kept under the name `cache`, and else the command starts without any."""
    flags = f"--out={name} --overwrite --compilation_cache=cache-{cache or name}"
    return timed(name, f"{shlex.quote(sys.executable)} -m segjax {arguments} {flags}")


def peer(name, command):
    if not PEERS.value or (name.startswith("kaldi") and not SCRIPTS.value):
        return ""
    start = f"export PATH={shlex.quote(PEERS.value)}/bin:$PATH MFA_ROOT_DIR=$PWD/mfa; "
    start += "cd kaldi; . ./path.sh; " * name.startswith("kaldi")
    return timed(name, f"set -o pipefail; {start}{command}")


def write_lexicon(path, lexicon):
    lines = (f"{word}\t{' '.join(pron)}\n" for word, prons in lexicon.items() for pron in prons)
    Path(path).write_text("".join(lines))


def lay_out(data, mini):
    """Writes the inputs of both sides into the working folder."""
    Path("mini").symlink_to(mini)
    if SCRIPTS.value:
        ngram = next(mini.glob("*.arpa.gz"))
        kaldi.lay_out(Path("kaldi"), Path(SCRIPTS.value), mini, mini / "lexicon.txt", ngram)
    timit = segjax.load_corpus(data / "timit-sample").utterances
    for u in timit:
        path = Path("timit", u.speaker, u.id.rpartition("/")[2])
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path.with_suffix(".wav"), *load_samples(u))
        path.with_suffix(".lab").write_text(" ".join(u.words))
    for suffix in (".wav", ".lab"):
        Path("one").with_suffix(suffix).write_bytes(path.with_suffix(suffix).read_bytes())
    said = sorted({word for u in timit for word in u.words} & cmudict().keys())
    write_lexicon("timit.dict", {word: cmudict()[word] for word in said})

    words = np.random.default_rng(0).permutation([w for w in cmudict() if w.isalpha()]).tolist()
    write_lexicon("known.dict", {word: cmudict()[word] for word in words[:9000]})
    Path("new.txt").write_text("\n".join(words[9000:10_000]))

    sentences = segjax.load_corpus(mini, "dev-tune").utterances
    sentences += sentences[:40]
    soundfile.write("hour.flac", np.concatenate([load_samples(u).values for u in sentences]), 16000)
    text = [word for u in sentences for word in u.words]
    text[::50] = [word + word[-1] * 2 for word in text[::50]]  # no dictionary has these
    Path("hour.txt").write_text(" ".join(text))


def words_wrong(path):
    if not Path(path).exists():
        return ""
    guesses, words = read_lexicon(path), Path("new.txt").read_text().split()
    return f"{np.mean([guesses.get(w, [()])[0] not in cmudict()[w] for w in words]):.1%}"


def word_error(path):
    if not Path(path).exists():
        return ""
    references = {u.id: u.words for u in segjax.load_corpus("mini", "dev-tune").utterances}
    return f"{segjax.score(references, read_transcripts(path))['word_error']:.1%}"


def rows():
    """Yields a task, and the cells of segjax, Kaldi and the Montreal Forced Aligner."""
    mfa = "mfa {} -j 1 --clean".format
    language = f"--lexicon=mini/lexicon.txt --ngram={next(Path('mini').glob('*.arpa.gz'))}"
    train = f"train --corpus=mini --split=train-clean-5 {language} --recipe=sat"
    dev = "--corpus=mini --split=dev-tune --model_dir=sat"
    yield "train `sat` on 5.3 hours", ours("sat", train), peer("kaldi-train", kaldi.TRAIN), ""
    yield (
        "align 53 minutes with it",
        ours("align", f"align {dev}"),
        peer("kaldi-align", kaldi.ALIGN),
        "",
    )
    yield "the same, warm", ours("align-warm", f"align {dev}", "align"), "", ""
    yield "build the decoding graph", "part of decoding", peer("kaldi-graph", kaldi.GRAPH), ""
    yield "decode them", ours("decode", f"decode {dev}"), peer("kaldi-decode", kaldi.DECODE), ""
    yield "its word error", word_error("decode/hyp.trn"), word_error("kaldi/hypotheses"), ""
    yield (
        "train on the TIMIT sample, and align it",
        ours("own", "align --corpus=timit --lexicon=timit.dict --recipe=sat"),
        "",
        peer("mfa-train", mfa("train timit timit.dict model.zip --output_directory mfa-train")),
    )
    yield (
        "align it with a ready model",
        ours("english", "align --corpus=timit"),
        "",
        peer("mfa-align", mfa("align timit timit.dict model.zip mfa-align")),
    )
    yield (
        "align one sentence",
        ours("one", "align one.wav one.lab"),
        "",
        peer("mfa-one", mfa("align_one one.wav one.lab timit.dict model.zip one.TextGrid")),
    )
    yield "the same, warm", ours("one-warm", "align one.wav one.lab", "one"), "", ""
    yield "align an hour in one file", ours("hour", "align hour.flac hour.txt"), "", ""
    yield "the same, warm", ours("hour-warm", "align hour.flac hour.txt", "hour"), "", ""
    applying = mfa("g2p new.txt g2p.zip mfa-g2p.dict --num_pronunciations 1")
    yield (
        "learn 9,000 pronunciations, and guess 1,000",
        ours("g2p", "g2p --lexicon=known.dict --words=new.txt"),
        "",
        peer("mfa-g2p", f"{mfa('train_g2p known.dict g2p.zip')} && {applying}"),
    )
    yield (
        "the words that are wrong",
        words_wrong("g2p/lexicon.txt"),
        "",
        words_wrong("mfa-g2p.dict"),
    )


def main(_):
    data, work = Path(DATA.value).resolve(), Path(WORK.value)
    mini = Path(MINI.value or data / "mini-librispeech").resolve()
    for flag in (PEERS, SCRIPTS):
        flags.FLAGS[flag.name].value = flag.value and str(Path(flag.value).resolve())
    work.mkdir(parents=True, exist_ok=True)
    os.chdir(work)
    os.sched_setaffinity(0, [CORE.value])
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_PLATFORMS="cpu")
    compileall.compile_dir(segjax.__path__[0], quiet=1)  # as pip does when it installs a wheel
    if not Path("hour.txt").exists():
        lay_out(data, mini)
    print("| task | segjax | Kaldi | Montreal Forced Aligner |\n|---|---|---|---|")
    for row in rows():
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    app.run(main)
