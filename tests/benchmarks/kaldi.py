"""The commands of Kaldi's recipe for Mini LibriSpeech up to tri3b, with our lexicon and trigram."""

from collections import defaultdict

import segjax
from segjax.formats.lexicon import read_lexicon

LANG, ONE_JOB = "data/lang", "--nj 1"
BOOST, SPLICE = "--boost-silence 1.25", "--splice-opts '--left-context=3 --right-context=3'"


def features(part):
    return f"steps/make_mfcc.sh {ONE_JOB} data/{part} && steps/compute_cmvn_stats.sh data/{part}"


def stage(script, source, name, options="", aligning=""):
    return (
        f"steps/align_si.sh {aligning} {ONE_JOB} data/train {LANG} exp/{source} exp/{source}_ali"
        f" && steps/{script} {options} data/train {LANG} exp/{source}_ali exp/{name}"
    )


TRAIN = " && ".join(
    [
        features("train"),
        f"utils/prepare_lang.sh data/dict '<unk>' data/scratch {LANG}",
        "utils/subset_data_dir.sh --shortest data/train 500 data/shortest",
        f"steps/train_mono.sh {BOOST} {ONE_JOB} data/shortest {LANG} exp/mono",
        stage("train_deltas.sh", "mono", "tri1", f"{BOOST} 2000 10000", BOOST),
        stage("train_lda_mllt.sh", "tri1", "tri2b", f"{SPLICE} 2500 15000"),
        stage("train_sat.sh", "tri2b", "tri3b", "2500 15000", "--use-graphs true"),
    ]
)
ALIGN = f"{features('dev')} && steps/align_fmllr.sh {ONE_JOB} data/dev {LANG} exp/tri3b exp/dev_ali"
GRAPH = (
    f"utils/format_lm.sh {LANG} ngram.arpa.gz data/dict/lexicon.txt data/lang_test && "
    "utils/mkgraph.sh data/lang_test exp/tri3b exp/tri3b/graph"
)
DECODE = (
    f"steps/decode_fmllr.sh {ONE_JOB} --skip-scoring true exp/tri3b/graph data/dev exp/tri3b/dev"
    " && lattice-best-path --lm-scale=17 'ark:gunzip -c exp/tri3b/dev/lat.1.gz |' ark,t:- | "
    f"utils/int2sym.pl -f 2- {LANG}/words.txt | sed 's/ <unk>//g' >hypotheses"
)


def lay_out(folder, scripts, mini, lexicon, ngram):
    """Writes the recipe's folder. scripts: egs/wsj/s5 in Kaldi's sources."""

    def write(name, lines):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("".join(f"{line}\n" for line in sorted(lines)))

    write("path.sh", ["export LC_ALL=C PATH=$PWD/utils:$PWD/utils/parallel:$PATH"])
    write("conf/mfcc.conf", ["--use-energy=false"])
    for name, target in {"steps": scripts / "steps", "utils": scripts / "utils"}.items():
        (folder / name).symlink_to(target)
    (folder / "ngram.arpa.gz").symlink_to(ngram)
    entries = [(word, pron) for word, prons in read_lexicon(lexicon).items() for pron in prons]
    write("data/dict/lexicon.txt", ["<unk> SPN", *(" ".join([w, *pron]) for w, pron in entries)])
    write("data/dict/nonsilence_phones.txt", {phone for _, pron in entries for phone in pron})
    write("data/dict/silence_phones.txt", ["SIL", "SPN"])
    write("data/dict/optional_silence.txt", ["SIL"])
    write("data/dict/extra_questions.txt", ["SIL SPN"])
    for name, part in {"train": "train-clean-5", "dev": "dev-tune"}.items():
        utterances, speakers = segjax.load_corpus(mini, part).utterances, defaultdict(list)
        for u in utterances:
            speakers[u.id.rpartition("-")[0]].append(u.id)
        write(f"data/{name}/text", (" ".join([u.id, *u.words]) for u in utterances))
        write(f"data/{name}/wav.scp", (f"{u.id} flac -cds '{u.audio}' |" for u in utterances))
        write(f"data/{name}/utt2spk", (f"{i} {s}" for s, ids in speakers.items() for i in ids))
        write(f"data/{name}/spk2utt", (" ".join([s, *sorted(x)]) for s, x in speakers.items()))
