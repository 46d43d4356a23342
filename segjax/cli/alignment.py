"""The command for forced alignment. Without a model, it first trains one on the corpus itself."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from segjax.alignment.align import (
    PAST_A_LIMIT,
    Aligning,
    Alignments,
    align_corpus,
    joined,
    readable,
)
from segjax.alignment.quality import FAILED, OK, SUSPECT
from segjax.batching import hosts
from segjax.cli.alignment_files import files_of, plan_grids, write_alignments
from segjax.cli.common import read_corpus
from segjax.cli.flags import only
from segjax.cli.resuming import in_parts, refuse_success, run_key
from segjax.cli.tasks import OPTIONAL_FILES, output_folder, read_model, task_flags, with_language
from segjax.corpus.reading import Unreadable
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.files import WORKSPACE, refuse_replacing
from segjax.model.model import Model
from segjax.model.store import save_model
from segjax.options import option, same_as, select
from segjax.paths import as_path
from segjax.training.settings import Training

logger = logging.getLogger(__name__)

_TOKENS_OF_A_PHONE = 40  # in the TIMIT sample, words are 146 ms off with 13, and 28 ms with 54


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
    output, out = select(AlignmentOutput, given), as_path(given["out"])
    if given.get("model_dir") and "recipe" in given:
        raise InputError("--recipe: is for training a model, so it cannot go with --model_dir")
    outdated = set(OPTIONAL_FILES["align"])
    with output_folder(given, outdated) as folder:
        model = read_model(given) if given.get("model_dir") else None
        corpus = read_corpus(given, "all", own_language=model is None)
        grids = plan_grids(corpus, as_path(given["corpus"]) if output.mirror else None)
        refuse_replacing(
            out / grid.path.as_posix() for grid in grids
        )  # before the work, not after it
        outdated |= files_of(corpus, grids)
        if model is None:
            aligner = _trained_on(corpus, given)
            hosts.from_first_host(lambda: save_model(aligner, folder / "model"))
            print(f"{out / 'model'}: {aligner!r}")
            options = {name: v for name, v in options.items() if name not in ("lexicon", "ngram")}
        else:
            aligner, options = with_language(model, Aligning, options)
        parts, unread = in_parts(
            lambda own: align_corpus(aligner, own, None, options), corpus, given
        )
        found = joined(*parts, Alignments({}, unread, Counter()))
        write = functools.partial(write_alignments, folder, corpus, found, grids, output.pictures)
        counts = Counter(hosts.from_first_host(write))
    if found.unknown:
        print(f"{out / 'unknown_words.tsv'}: lists the words to add to the lexicon")
    print(f"aligned {len(found.aligned)} of {len(corpus)} utterances")
    summary = ", ".join(f"{counts[status]} {status}" for status in (OK, SUSPECT, FAILED))
    print(f"{out / 'quality.tsv'}: {summary}")
    too_long = {name: x for name, x in found.failed.items() if x.startswith(PAST_A_LIMIT)}
    refuse_success({**unread, **too_long, **corpus.unpaired}, out / "quality.tsv")


def _trained_on(corpus: Corpus, given: Mapping[str, Any]) -> Model:
    from segjax.training.train import train

    if not corpus.lexicon:
        raise InputError("needs --model_dir, or --lexicon to train a model on the corpus itself")
    _refuse_too_little(corpus)
    logger.info("there is no --model_dir, so a model is trained on the corpus first")
    options = {**only(given, WithoutAModel), "labels": "transcripts"}
    options["feature_cache"] = given.get("feature_cache")
    checkpoint = as_path(given["out"]) / WORKSPACE / f"{run_key(given, corpus)}.checkpoint"
    try:
        return train(corpus, checkpoint=checkpoint, **options)
    except Unreadable as error:
        _refuse_too_little(corpus := readable(corpus, error))
        return train(corpus, checkpoint=checkpoint, **options)


def _refuse_too_little(corpus: Corpus) -> None:
    """A model that has heard each phone only a few times fits any alignment, and so passes it."""
    lexicon = corpus.lexicon or {}
    words = [word for u in in_words_of(lexicon, corpus.utterances) for word in u.words or ()]
    phones = Counter(phone for word in words if word in lexicon for phone in lexicon[word][0])
    if phones and (share := phones.total() / (_TOKENS_OF_A_PHONE * len(phones))) < 1:
        raise InputError(
            f"{len(words)} words are too little speech to train an aligner on: it needs "
            f"{_TOKENS_OF_A_PHONE} examples of each phone on average, which is at least "
            f"{math.ceil(len(words) / share)} words here, and about three minutes of English; "
            "add recordings, or give --model_dir"
        )
