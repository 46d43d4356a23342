"""What the commands that use a trained model share: their flags, input and output folder."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

from segjax.batching import hosts
from segjax.cli.cluster import Cluster
from segjax.cli.common import Input, Output, Process, family_fields, read_corpus, set_up
from segjax.cli.flags import only, parse
from segjax.cli.resuming import in_parts, refuse_success
from segjax.corpus.effects import Degrading
from segjax.corpus.load import Reading
from segjax.corpus.utterances import Corpus
from segjax.files import new_folder, note_read, write_table
from segjax.model.model import Model
from segjax.model.store import ARRAYS, DESCRIPTION, load_model
from segjax.options import option
from segjax.paths import as_path
from segjax.tasks.options import configure

T = TypeVar("T")

FAILED_LIST, GUESSED = "failed.tsv", "guessed.dict"

# What a command writes only sometimes. Left from an earlier run, it would pass for this one's.
_OF_RECOGNITION = ("ref.trn", "hyp.ctm", "nbest.tsv", "lattices", FAILED_LIST)
OPTIONAL_FILES: dict[str, tuple[str, ...]] = {
    "decode": _OF_RECOGNITION,
    "rescore": _OF_RECOGNITION,
    "align": ("unaligned.tsv", "unknown_words.tsv", GUESSED, "metrics.json", "components"),
    "spot": (FAILED_LIST, GUESSED),
}


@dataclass(frozen=True)
class Trained:
    model_dir: str = option("", "A folder that `segjax train` wrote, or english.")


class Task(NamedTuple):
    model: Model
    corpus: Corpus
    options: dict[str, Any]
    given: Mapping[str, Any]
    folder: Path
    unread: dict[str, str]

    def in_parts(self, task: Callable[[Corpus], T], corpus: Corpus) -> list[T]:
        """Returns the results of `resuming.in_parts`, and adds to `unread` what
        could not be read.
        """
        results, unread = in_parts(task, corpus, self.given)
        self.unread.update(unread)
        return results


@contextmanager
def open_task(
    command: str,
    arguments: Sequence[str],
    kind: type,
    extra: Sequence[type] = (),
    required: Sequence[str] = (),
) -> Iterator[Task]:
    given, options = task_flags(command, arguments, kind, extra, ("model_dir", *required))
    with output_folder(given, OPTIONAL_FILES[command]) as folder:
        model, corpus = read_model(given), read_corpus(given, "test", own_language=False)
        task = Task(model, corpus, options, given, folder, dict(corpus.unpaired))
        yield task
        if task.unread and not jax.process_index():
            write_table(folder / FAILED_LIST, ("id", "cause"), task.unread.items())
    refuse_success(task.unread, as_path(given["out"]) / FAILED_LIST)


def task_flags(
    command: str,
    arguments: Sequence[str],
    kind: type,
    extra: Sequence[type],
    required: Sequence[str],
    positional: Sequence[str] = (),
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sets the process up. Returns all the given flags, and those that are the task's options."""
    switches = family_fields(switchable_only=True)
    groups = [Trained, Input, Output, *extra, kind, switches, Reading, Degrading, Cluster, Process]
    required = (*required[:1], "corpus", "out", *required[1:])
    given = parse(command, arguments, groups, required, positional)
    set_up(given)
    # These are read later, but may lie among the transcripts, and must not be taken for some.
    note_read(*(given[name] for name in ("lexicon", "ngram") if given.get(name)))
    note_read(*given.get("plugin", ()))
    return given, only(given, kind, switches)


def read_model(given: Mapping[str, Any]) -> Model:
    note_read(*(as_path(given["model_dir"]) / name for name in (DESCRIPTION, ARRAYS)))
    return load_model(given["model_dir"])


def with_language(model: Model, kind: type, options: Mapping[str, Any]) -> tuple[Model, dict]:
    """Returns the model with any --lexicon and --ngram, read once for all parts; and the other
    options.
    """
    rest = {name: value for name, value in options.items() if name not in ("lexicon", "ngram")}
    return configure(model, kind, options)[0], rest


@contextmanager
def output_folder(given: Mapping[str, Any], outdated: Collection[str]) -> Iterator[Path]:
    """Yields the folder to write in.

    Only the first host writes there, in `hosts.from_first_host`.
    """
    out, overwrite = as_path(given["out"]), given.get("overwrite", False)
    with ExitStack() as stack:
        opening = new_folder(out, overwrite, outdated)
        yield Path(hosts.from_first_host(lambda: str(stack.enter_context(opening))))
