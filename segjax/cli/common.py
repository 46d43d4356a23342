"""The flags that most commands share, and setting the process up from them."""

import dataclasses
import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
from tqdm import tqdm

from segjax.cli import cluster
from segjax.cli.flags import only
from segjax.corpus.effects import Degrading, degrade
from segjax.corpus.load import Reading, load_corpus, summary
from segjax.corpus.utterances import Corpus
from segjax.emissions import FAMILIES
from segjax.errors import InputError
from segjax.options import option, select

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Input:
    corpus: str = option("", "A corpus's folder, a manifest, or one audio file.")
    split: str | None = option(
        None, "Its part to use, or all. Default: train to train, all to align, else test."
    )


@dataclass(frozen=True)
class Output:
    out: str = option("", "The folder to write.")
    overwrite: bool = option(False, "Replace results that are already there.")


@dataclass(frozen=True)
class Process:
    quiet: bool = option(False, "Log only warnings.")
    plugin: tuple[str, ...] = option(
        (), "Python files or modules to run first, which register families of your own."
    )
    compilation_cache: str | None = option(
        None,
        "Where to keep compiled code and graphs, or none. Default: JAX's own, or ~/.cache/segjax.",
    )
    deterministic: bool = option(
        False,
        "On a GPU, use only kernels that give the same bits in every run. They may be slower.",
    )


def family_fields(switchable_only: bool = False) -> list[dataclasses.Field]:
    """Returns the options of all the families that are registered."""
    fields = [field for family in FAMILIES.values() for field in dataclasses.fields(family.options)]
    return [field for field in fields if field.metadata["switchable"] or not switchable_only]


class _Lines(logging.Handler):
    """Writes above any progress bar, and gives each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            tqdm.write(record.getMessage(), file=sys.stderr)
        elif (message := record.getMessage()) not in self._given:
            self._given.add(message)
            tqdm.write(f"warning: {message}", file=sys.stderr)


def set_up(given: Mapping[str, Any], level: int = logging.INFO, computes: bool = True) -> None:
    """Sets up logging, the hosts and the cache.

    computes: whether the command needs JAX's devices.
    """
    process, hosts = select(Process, given), select(cluster.Cluster, given)
    package = logging.getLogger("segjax")
    package.handlers[:], package.propagate = [_Lines()], False
    if process.deterministic:
        cluster.make_deterministic()
    cluster.join(hosts)
    follows = hosts.coordinator is not None and jax.process_index() > 0
    package.setLevel(logging.WARNING if process.quiet or follows else level)
    cluster.cache_compilations(process.compilation_cache)
    if computes:
        cluster.limit_blas_threads()
        cluster.report_devices()


def read_corpus(given: Mapping[str, Any], default_split: str, own_language: bool = True) -> Corpus:
    """Returns the corpus that the flags name.

    own_language: whether --lexicon and --ngram are for the corpus, and not for a model.
    """
    reading = only(given, Reading)
    if not own_language:
        reading = {
            name: value for name, value in reading.items() if name not in ("lexicon", "ngram")
        }
    corpus = load_corpus(given["corpus"], given.get("split", default_split), **reading)
    named = given.get("split", "all")
    if named.lower() != "all" and not any(u.split for u in corpus.utterances):
        raise InputError(f"{given['corpus']}: has no splits, so no {named!r}; leave out --split")
    if logger.isEnabledFor(logging.INFO):
        logger.info("%s: %s", given["corpus"], summary(corpus))
    return degrade(corpus, select(Degrading, given))
