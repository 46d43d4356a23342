"""The commands that make a model: `train`, which resumes a run that was killed, and `adapt`."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from segjax.batching import hosts
from segjax.cli.cluster import Cluster
from segjax.cli.common import Input, Output, Process, family_fields, read_corpus, set_up
from segjax.cli.flags import only, parse
from segjax.cli.tasks import Trained, read_model
from segjax.corpus.effects import Degrading
from segjax.corpus.load import Reading
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.files import locked, refuse_changed, refuse_occupied, refuse_replacing
from segjax.model import store
from segjax.options import option
from segjax.paths import as_path
from segjax.tasks.options import DecoderOptions
from segjax.training import adapting, checkpoints, recipe
from segjax.training import train as training
from segjax.training.settings import Training, read_settings

logger = logging.getLogger(__name__)

_FILES = (store.DESCRIPTION, store.ARRAYS)


@dataclass(frozen=True)
class Resuming:
    checkpoint: str | None = option(
        None, "The file to resume from, or none. Default: OUT.checkpoint."
    )


def train(arguments: Sequence[str]) -> None:
    learning = [Training, family_fields(), FrontEnd]
    groups = [Input, Output, *learning, Reading, Degrading, Resuming, Cluster, Process]
    given = parse("train", arguments, groups, ("corpus", "out"))
    options, out = only(given, *learning), as_path(given["out"])
    read_settings(options)  # refuse a bad flag before the corpus is read
    set_up(given)
    with ExitStack() as stack:
        hosts.from_first_host(lambda: stack.enter_context(locked(out)))
        hosts.from_first_host(lambda: refuse_changed(out, _FILES * given.get("overwrite", False)))
        _train(given, options, out)


def adapt(arguments: Sequence[str]) -> None:
    groups = [Trained, Input, Output, DecoderOptions, Reading, Degrading, Process]
    given = parse("adapt", arguments, groups, ("model_dir", "corpus", "out"))
    out, overwrite = as_path(given["out"]), given.get("overwrite", False)
    set_up(given)
    with locked(out):
        refuse_occupied(out, overwrite)
        refuse_changed(out, _FILES)
        model, corpus = read_model(given), read_corpus(given, "train", own_language=False)
        refuse_replacing(out / name for name in _FILES)
        model = adapting.adapt(model, corpus, **only(given, DecoderOptions))
        store.save_model(model, out, overwrite=True)
    print(f"{out}: {model!r}, {'adapted' if model.history['adapted'] else 'left as it was'}")


def _train(given: Mapping[str, Any], options: Mapping[str, Any], out: Path) -> None:
    place = given.get("checkpoint") or f"{out.resolve()}.checkpoint"
    checkpoint = None if place == "none" else as_path(place)
    corpus = read_corpus(given, "train")
    overwrite, first_host = given.get("overwrite", False), jax.process_index() == 0

    history = hosts.from_first_host(lambda: None if overwrite else _finished(out, checkpoint))
    if history is not None:
        _refuse_another_model(out, history, corpus, options)
        print(f"{out}: is already trained, with these flags and this data")
        return
    try:
        model = training.train(corpus, checkpoint=checkpoint, **options)
    except checkpoints.AnotherRun:
        if not overwrite:
            raise
        _remove(checkpoint)
        model = training.train(corpus, checkpoint=checkpoint, **options)
    if first_host:
        store.save_model(model, out, overwrite=True)
        print(f"{out}: {model!r}")
    _remove(checkpoint)


def _remove(checkpoint: Path | None) -> None:
    if checkpoint is not None and jax.process_index() == 0:
        for path in (training.pilot_checkpoint(checkpoint), checkpoint):
            path.unlink(missing_ok=True)


def _finished(out: Path, checkpoint: Path | None) -> Mapping[str, Any] | None:
    """Returns the history of the model in `out`, or None if `out` may be written.

    Refuses anything else.
    """
    files = [out / name for name in _FILES]
    history = store.load_model(out).history if all(file.exists() for file in files) else None
    if checkpoint is not None and checkpoint.exists() and any(file.exists() for file in files):
        # A run that was killed while saving, or just after, may write its own files again.
        own = checkpoints.read(checkpoint.read_bytes(), checkpoint)[1].model.history
        if history is None or history == own:
            return None
    if history is None:
        refuse_occupied(out, overwrite=False)
    return history


def _refuse_another_model(
    out: Path, history: Mapping[str, Any], corpus: Corpus, options: Mapping[str, Any]
) -> None:
    """Refuses a finished model of other flags or data.

    A batch job may be restarted after it has finished. That is no error; any other model is.
    """
    settings = read_settings(options, corpus)
    changes = checkpoints.differences(history, {"settings": settings.flat()})
    if not changes:
        data = recipe.prepare_targets(corpus, settings).fingerprint
        changes = checkpoints.differences(history, {"settings": {}, "data": data})
    if changes:
        raise InputError(
            f"{out}: holds another model ({changes}); choose another folder, or pass --overwrite"
        )
