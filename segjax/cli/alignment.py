"""The command for forced alignment."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segjax.alignment.align import PAST_A_LIMIT, Aligning, Alignments, align_corpus, joined
from segjax.alignment.quality import FAILED, OK, SUSPECT
from segjax.alignment.reference import boundary_errors
from segjax.batching import hosts
from segjax.cli.aligners import WithoutAModel, choose_aligner
from segjax.cli.alignment_files import files_of, plan_grids, write_alignments
from segjax.cli.common import read_corpus
from segjax.cli.flags import only
from segjax.cli.references import read_reference
from segjax.cli.resuming import in_parts, refuse_success
from segjax.cli.tasks import (
    GUESSED,
    OPTIONAL_FILES,
    output_folder,
    read_model,
    task_flags,
    with_language,
)
from segjax.errors import InputError
from segjax.files import refuse_replacing, write_json
from segjax.model.store import save_model
from segjax.options import option, select
from segjax.paths import as_path


@dataclass(frozen=True)
class AlignmentOutput:
    pictures: bool = option(False, "Draw each utterance's spectrogram with its boundaries.")
    mirror: bool = option(
        False, "Write one TextGrid for each recording, in the corpus's own folders and names."
    )
    reference: str | None = option(
        None, "TextGrids, or a corpus with time marks, to measure the boundaries against."
    )


def align(arguments: Sequence[str]) -> None:
    extra, positional = [AlignmentOutput, WithoutAModel], ("corpus", "transcript")
    given, options = task_flags("align", arguments, Aligning, extra, (), positional)
    output, out = select(AlignmentOutput, given), as_path(given["out"])
    select(WithoutAModel, given)
    if given.get("model_dir") and (flags := only(given, WithoutAModel)):
        raise InputError(f"--{min(flags)}: is for making a model, so it cannot go with --model_dir")
    outdated = set(OPTIONAL_FILES["align"])
    with output_folder(given, outdated) as folder:
        model = read_model(given) if given.get("model_dir") else None
        corpus = read_corpus(given, "all", own_language=model is None)
        grids = plan_grids(corpus, as_path(given["corpus"]) if output.mirror else None)
        reference = read_reference(given, grids) if output.reference else None
        refuse_replacing(out / grid.path.as_posix() for grid in grids)  # before the work
        outdated |= files_of(corpus, grids)
        if model is None:
            aligner, is_trained = choose_aligner(corpus, given)
            options = {name: v for name, v in options.items() if name not in ("lexicon", "ngram")}
            if is_trained:
                hosts.from_first_host(lambda: save_model(aligner, folder / "model"))
                print(f"{out / 'model'}: {aligner!r}")
        else:
            aligner, options = with_language(model, Aligning, options)
        parts, unread = in_parts(
            lambda own: align_corpus(aligner, own, None, options), corpus, given
        )
        found = joined(*parts, Alignments({}, unread, Counter(), {}))
        errors = boundary_errors(found.aligned, reference) if reference else None

        def write() -> Counter[str]:
            if errors is not None:
                write_json(folder / "metrics.json", errors)
            how = (output.pictures, given.get("encoding"))
            return write_alignments(folder, corpus, found, grids, *how)

        counts = Counter(hosts.from_first_host(write))
    _show(out, found, counts, errors)
    too_long = {name: x for name, x in found.failed.items() if x.startswith(PAST_A_LIMIT)}
    refuse_success({**unread, **too_long, **corpus.unpaired}, out / "quality.tsv")


def _show(
    out: Path, found: Alignments, counts: Counter[str], errors: Mapping[str, Any] | None
) -> None:
    if found.unknown:
        print(f"{out / 'unknown_words.tsv'}: lists the words to add to the lexicon")
    if found.guessed:
        print(f"{out / GUESSED}: has guesses for {len(found.guessed)} of them, for you to correct")
    print(f"aligned {len(found.aligned)} of {len(found.aligned) + len(found.failed)} utterances")
    summary = ", ".join(f"{counts[status]} {status}" for status in (OK, SUSPECT, FAILED))
    print(f"{out / 'quality.tsv'}: {summary}")
    if errors == {}:
        print("the reference has no word or phone in common with the alignments")
    for tier, own in (errors or {}).items():
        shares = ", ".join(f"{own[f'within_{ms}_ms']:.0%}" for ms in (10, 20, 50))
        print(
            f"{tier}: {own['boundaries']:,} boundaries are {own['mean_ms']:.1f} ms off on average, "
            f"median {own['median_ms']:.1f}; {shares} are within 10, 20 and 50 ms; the worst is "
            f"{own['worst'][0]['id']}"
        )
