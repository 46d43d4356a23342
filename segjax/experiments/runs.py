"""Running a study: from its flags to its folds, and from its driver's report to a result."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segjax.corpus.load import Reading, load_corpus, summary
from segjax.corpus.splits import speaker_folds
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.experiments import DRIVERS, records
from segjax.experiments.fingerprints import Fingerprint, fingerprint
from segjax.experiments.report import Report, plain
from segjax.experiments.study import LEFT_OUT, Study, for_each_seed, with_utterances
from segjax.formats.lexicon import read_lexicon
from segjax.language.cmudict import cmudict
from segjax.options import as_flags, names, option, same_as, select
from segjax.paths import as_path

logger = logging.getLogger(__name__)

_FILES = ("lexicon", "ngram", "seen_noise", "unseen_noise", "added_noise")
_PLACED = (*_FILES, "test_corpus", "aligner")  # recorded by name, and looked for in `data_dirs`
_DEFAULT_FOLDS = 4


@dataclass(frozen=True)
class Running:
    experiment: str = option("", "The study to run.", choices=tuple(DRIVERS))
    split: str | None = option(
        None, "The part to train on, or to fold. Default: train; with folds, all."
    )
    test_split: str = option("test", "The part to test on.")
    test_corpus: str | None = option(None, "Another corpus to test on. Default: the same one.")
    folds: int | None = option(
        None,
        "Hold out each of so many groups of speakers in turn. Default: 4 if there are no splits.",
        minimum=2,
    )
    seeds: int = option(3, "How many times each system is trained.", minimum=3, maximum=100)
    credit: str = option("", "Who made the data, for the report.")
    checkpoints: str | None = option(
        None, "A folder that keeps every system, so that a stopped study or a like one resumes."
    )


@dataclass(frozen=True)
class Places:
    """Where the data is. This is not recorded, so a result can be checked on another machine."""

    corpus: str = option("", "A corpus folder, or a CSV or TSV manifest.")
    allow_pipes: bool = same_as(Reading, "allow_pipes")
    data_dirs: tuple[str, ...] = option(
        (), "Folders to look in for noises, lexicons, n-grams, models and a test corpus."
    )


def run(flags: Mapping[str, Any], places: Places, folder: Path) -> Report:
    study, options, data = prepare(flags, places)
    report = DRIVERS[flags["experiment"]].run(study, options)
    write_result(folder, flags, study, data, report)
    return report


def prepare(
    flags: Mapping[str, Any], places: Places, seed: int | None = None
) -> tuple[Study, Any, Fingerprint]:
    """Returns the study, its driver's options, and a fingerprint of all the data.

    Args:
      seed: gives other seeds of training than the flags do, on the same folds.
    """
    flags = {k: _located(k, v, places) if k in _PLACED else v for k, v in flags.items()}
    running = select(Running, flags)
    own = DRIVERS[running.experiment].Options
    foreign = set().union(*(names(driver.Options) for driver in DRIVERS.values())) - names(own)
    if stray := sorted((foreign | {"model"}) & set(flags)):
        raise InputError(f"{', '.join(stray)}: not an option of {running.experiment}")
    options = select(own, flags)
    pairs: Sequence[tuple[Corpus, Corpus]] = []
    if running.experiment == "pronunciations":  # the one study of text alone
        path = flags.get("lexicon")
        lexicon = read_lexicon(path, flags.get("encoding")) if path else cmudict()
        used = Corpus((), lexicon)
    else:
        pairs = _divided(flags, places)
        used = with_utterances(pairs[0][0], pairs[0][0].utterances + pairs[0][1].utterances)
    paths = [as_path(flags[name]) for name in _FILES if name in flags]
    data = fingerprint(used, [path for path in paths if path.is_file()])
    first = running.seeds * (flags.get("seed", 0) if seed is None else seed)
    seeds = range(first, first + running.seeds)
    kept = Path(running.checkpoints) if running.checkpoints else None
    study = Study(for_each_seed(pairs, seeds), _training_flags(flags), seeds, kept, used.lexicon)
    return study, options, data


def _divided(flags: Mapping[str, Any], places: Places) -> Sequence[tuple[Corpus, Corpus]]:
    """Returns the (training, test) pairs: the corpus's own splits, or folds of its speakers."""
    if not places.corpus:
        raise InputError("needs --corpus")
    running = select(Running, flags)
    reading = {k: v for k, v in flags.items() if k in names(Reading)}
    reading["allow_pipes"] = places.allow_pipes  # never on the word of a stored result
    whole = load_corpus(places.corpus, running.split, **reading)
    logger.info("%s: %s", places.corpus, summary(whole))
    if running.folds and running.test_corpus:
        raise InputError("folds: test on the corpus's own speakers, so cannot go with test_corpus")
    if running.folds or not (running.test_corpus or any(u.split for u in whole.utterances)):
        pairs = speaker_folds(whole, running.folds or _DEFAULT_FOLDS, flags.get("seed", 0))
    else:
        train = load_corpus(places.corpus, running.split or "train", **reading)
        test = load_corpus(running.test_corpus or places.corpus, running.test_split, **reading)
        if {u.id for u in train.utterances} & {u.id for u in test.utterances}:
            raise InputError("split and test_split share utterances")
        pairs = [(train, test)]
    for u in (u for _, test in pairs for u in test.utterances):
        if u.words is None and not u.phone_marks:
            raise InputError(f"{u.origin}: an experiment needs transcripts")
    return pairs


def _training_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    others = names(Running) | names(Reading) | names(DRIVERS[flags["experiment"]].Options)
    return {name: value for name, value in flags.items() if name not in others}


def _located(flag: str, name: str, places: Places) -> str:
    candidates = (Path(folder, name) for folder in (".", *places.data_dirs))
    return str(next(filter(Path.is_file if flag in _FILES else Path.exists, candidates), name))


def write_result(
    folder: Path, flags: Mapping[str, Any], study: Study, data: Fingerprint, report: Report
) -> None:
    recorded = {
        k: Path(v).name if k in _PLACED else v
        for k, v in flags.items()
        if k not in ("feature_cache", "allow_pipes", "checkpoints")
    }
    records.write_record(folder, recorded, study, data, report)
    given = as_flags(_training_flags(recorded))
    is_trained = study.digests or not study.folds
    leaving = f", and each seed leaves one training item in {LEFT_OUT} out" if is_trained else ""
    method = [
        _sizes(study),
        plain(flags.get("credit", "")),
        f"Each figure is the mean of {len(study.seeds)} seeds{leaving}.",
        "A range is a 95% interval over both the test data and the seeds.",
        f"Training flags: `{given}`." if given else "No training flags were given.",
    ]
    records.write_report(folder, report, " ".join(filter(None, method)))


def _sizes(study: Study) -> str:
    if not (folds := study.by_seed(study.folds)[0]):
        return ""
    train, test = sum(len(fold.train) for fold in folds), sum(len(fold.test) for fold in folds)
    if len(folds) == 1:
        return f"{train:,} training and {test:,} test utterances."
    speakers = [[{u.speaker for u in part.utterances} for part in fold[:2]] for fold in folds]
    apart = all(None not in held and not rest & held for rest, held in speakers)
    basis = "speaker" if apart else "utterance, so training may have heard the test speakers"
    return f"{test:,} utterances, in {len(folds)} folds by {basis}."
