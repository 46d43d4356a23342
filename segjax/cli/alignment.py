"""The command for forced alignment. Without a model, it first trains one on the corpus itself."""

import dataclasses
import functools
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segjax.alignment.align import Aligning, align_corpus, joined, readable
from segjax.alignment.quality import FAILED, OK, SUSPECT
from segjax.batching import hosts
from segjax.cli.alignment_files import plan_grids, write_alignments
from segjax.cli.common import read_corpus
from segjax.cli.flags import only
from segjax.cli.tasks import output_folder, read_model, task_flags
from segjax.corpus.extraction import Unreadable
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.files import refuse_replacing
from segjax.model.model import Model
from segjax.model.store import save_model
from segjax.options import option, same_as, select
from segjax.training.settings import Training

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class AlignmentOutput:
    pictures: bool = option(False, "Draw each utterance's spectrogram with its boundaries.")
    mirror: bool = option(
        False, "Write one TextGrid for each recording, in the corpus's own folders and names."
    )


@dataclass(frozen=True)
class WithoutAModel:
    recipe: str = same_as(Training, "recipe")


def align(arguments: Sequence[str]) -> None:
    given, options = task_flags("align", arguments, Aligning, [AlignmentOutput, WithoutAModel], ())
    output, out = select(AlignmentOutput, given), Path(given["out"])
    model = read_model(given) if given.get("model_dir") else None
    if model and "recipe" in given:
        raise InputError("--recipe: is for training a model, so it cannot go with --model_dir")
    corpus = read_corpus(given, "test", own_language=model is None)
    grids = plan_grids(corpus, Path(given["corpus"]) if output.mirror else None)
    with output_folder("align", given) as folder:
        refuse_replacing(out / grid.path for grid in grids)  # before the work, not after it
        aligner = model or _trained_on(corpus, given)
        if model is None:
            hosts.from_first_host(lambda: save_model(aligner, folder / "model"))
            options = {name: v for name, v in options.items() if name not in ("lexicon", "ngram")}
        shares = hosts.over_shares(lambda own: align_corpus(aligner, own, None, options), corpus)
        found = joined(*shares)
        write = functools.partial(write_alignments, folder, corpus, found, grids, output.pictures)
        counts = Counter(hosts.from_first_host(write))
    if not given.get("model_dir"):
        print(f"{out / 'model'}: {aligner!r}")
    if found.unknown:
        print(f"{out / 'unknown_words.tsv'}: lists the words to add to the lexicon")
    print(f"aligned {len(found.aligned)} of {len(corpus)} utterances")
    summary = ", ".join(f"{counts[status]} {status}" for status in (OK, SUSPECT, FAILED))
    print(f"{out / 'quality.tsv'}: {summary}")


def _trained_on(corpus: Corpus, given: Mapping[str, Any]) -> Model:
    from segjax.training.train import train

    if not corpus.lexicon:
        raise InputError("needs --model_dir, or --lexicon to train a model on the corpus itself")
    logger.info("there is no --model_dir, so a model is trained on the corpus first")
    options = {**only(given, WithoutAModel), "unknown_words": "learn", "labels": "transcripts"}
    options["feature_cache"] = given.get("feature_cache")
    try:
        return train(corpus, **options)
    except Unreadable as error:
        utterances = readable(corpus.utterances, error)
        return train(dataclasses.replace(corpus, utterances=utterances), **options)
