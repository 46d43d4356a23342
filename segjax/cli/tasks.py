"""What the commands that use a trained model share: their flags, input and output folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax

from segjax.batching import hosts
from segjax.cli.cluster import Cluster
from segjax.cli.common import Input, Output, Process, family_fields, read_corpus, set_up
from segjax.cli.flags import only, parse
from segjax.corpus.effects import Degrading
from segjax.corpus.load import Reading
from segjax.corpus.utterances import Corpus
from segjax.files import new_folder, note_read, refuse_occupied
from segjax.model.model import Model
from segjax.model.store import ARRAYS, DESCRIPTION, load_model
from segjax.options import option

# What a command writes only sometimes. Left from an earlier run, it would pass for this one's.
_OF_RECOGNITION = ("ref.trn", "hyp.ctm", "nbest.tsv", "lattices/*.slf")


OPTIONAL_FILES: dict[str, tuple[str, ...]] = {
    "decode": _OF_RECOGNITION,
    "rescore": _OF_RECOGNITION,
    "align": ("unaligned.tsv", "unknown_words.tsv", "components/*.tsv"),
    "spot": (),
}


@dataclass(frozen=True)
class Trained:
    model_dir: str = option("", "A folder that `segjax train` wrote.")


class Task(NamedTuple):
    model: Model
    corpus: Corpus
    options: dict[str, Any]
    given: Mapping[str, Any]
    folder: Path


@contextmanager
def open_task(
    command: str,
    arguments: Sequence[str],
    kind: type,
    extra: Sequence[type] = (),
    required: Sequence[str] = (),
) -> Iterator[Task]:
    given, options = task_flags(command, arguments, kind, extra, ("model_dir", *required))
    model, corpus = read_model(given), read_corpus(given, "test", own_language=False)
    with output_folder(command, given) as folder:
        yield Task(model, corpus, options, given, folder)


def task_flags(
    command: str,
    arguments: Sequence[str],
    kind: type,
    extra: Sequence[type],
    required: Sequence[str],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Set the process up. Returns all the given flags, and those that are the task's options."""
    switches = family_fields(switchable_only=True)
    groups = [Trained, Input, Output, *extra, kind, switches, Reading, Degrading, Cluster, Process]
    given = parse(command, arguments, groups, (*required[:1], "corpus", "out", *required[1:]))
    set_up(given)
    # These are read later, but may lie among the transcripts, and must not be taken for some.
    note_read(*(given[name] for name in ("lexicon", "ngram") if given.get(name)))
    return given, only(given, kind, switches)


def read_model(given: Mapping[str, Any]) -> Model:
    note_read(*(Path(given["model_dir"], name) for name in (DESCRIPTION, ARRAYS)))
    return load_model(given["model_dir"])


def output_folder(command: str, given: Mapping[str, Any]) -> AbstractContextManager[Path]:
    """Only the first host writes there, in `hosts.from_first_host`."""
    out = Path(given["out"])
    outdated = OPTIONAL_FILES[command]
    overwrite = given.get("overwrite", False)
    hosts.from_first_host(lambda: refuse_occupied(out, overwrite))
    if jax.process_index():
        return nullcontext(out)
    lattices = given.get("lattice_dir")
    if lattices and Path(lattices).resolve().is_relative_to(out.resolve()):
        outdated = tuple(name for name in outdated if not name.endswith(".slf"))  # they are input
    return new_folder(out, overwrite, outdated)
