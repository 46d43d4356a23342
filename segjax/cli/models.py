"""The commands that make or convert a model: train, import_htk and export_htk."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from segjax.cli.common import Cluster, Input, Output, Process, family_fields, read_corpus, set_up
from segjax.cli.flags import only, parse
from segjax.cli.tasks import Trained
from segjax.data.arpa import write_arpa
from segjax.data.corpus import Corpus
from segjax.data.effects import Degrading
from segjax.data.hmmdefs import read_hmmdefs, write_hmmdefs
from segjax.data.htk_strings import escape
from segjax.data.lexicon import read_lexicon, write_lexicon
from segjax.data.load import Reading
from segjax.errors import InputError
from segjax.files import new_folder, refuse_occupied
from segjax.frontend.settings import FrontEnd
from segjax.options import option, same_as, select
from segjax.tasks import htk, outputs
from segjax.tasks import train as training
from segjax.tasks.listening import Listening, listen
from segjax.training import checkpoints, devices, recipe, store
from segjax.training.model import Model
from segjax.training.settings import Training, read_settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resuming:
    checkpoint: str | None = option(
        None, "The file to resume from, or none. Default: OUT.checkpoint."
    )


def train(arguments: Sequence[str]) -> None:
    learning = [Training, family_fields(), FrontEnd]
    groups = [Input, Output, *learning, Reading, Degrading, Resuming, Cluster, Process]
    given = parse("train", arguments, groups, ("corpus", "out"))
    options, out = only(given, *learning), Path(given["out"])
    read_settings(options)  # refuse a bad flag before the corpus is read
    set_up(given)
    place = given.get("checkpoint") or f"{out.resolve()}.checkpoint"
    checkpoint = None if place == "none" else Path(place)
    corpus = read_corpus(given, "train")
    overwrite, first_host = given.get("overwrite", False), jax.process_index() == 0

    history = devices.from_first_host(lambda: None if overwrite else _finished(out, checkpoint))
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
    """The history of the model in `out`, or None if `out` may be written. Refuses anything else."""
    files = [out / store.DESCRIPTION, out / store.ARRAYS]
    history = store.load_model(out).history if all(map(Path.exists, files)) else None
    if checkpoint is not None and checkpoint.exists() and any(map(Path.exists, files)):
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
    """A batch job may be restarted after it has finished. That is no error; any other model is."""
    settings = read_settings(options, corpus)
    changes = checkpoints.differences(history, {"settings": settings.flat()})
    if not changes:
        data = recipe.prepare_targets(corpus, settings)[0].fingerprint
        changes = checkpoints.differences(history, {"settings": {}, "data": data})
    if changes:
        raise InputError(
            f"{out}: holds another model ({changes}); choose another folder, or pass --overwrite"
        )


@dataclass(frozen=True)
class Htk:
    silence: str = option("sil", "HTK's name for the model of silence.")


@dataclass(frozen=True)
class Importing:
    hmmdefs: tuple[str, ...] = option((), "HTK's files in order, such as macros,hmmdefs.")
    lexicon: str | None = option(None, "The words. Default: each model is a word.")
    encoding: str | None = same_as(Reading, "encoding")
    hop_ms: float = same_as(FrontEnd, "hop_ms")


def import_htk(arguments: Sequence[str]) -> None:
    given = parse("import_htk", arguments, [Importing, Htk, Output, Process], ("hmmdefs", "out"))
    set_up(given)
    options, output = select(Importing, given), select(Output, given)
    lexicon = read_lexicon(options.lexicon, options.encoding) if options.lexicon else None
    definitions = read_hmmdefs(*options.hmmdefs, encoding=options.encoding)
    model = htk.from_htk(definitions, select(Htk, given).silence, lexicon, options.hop_ms)
    store.save_model(model, output.out, overwrite=output.overwrite)
    print(f"{output.out}: {model!r}, for {definitions.kind} features")


def export_htk(arguments: Sequence[str]) -> None:
    groups = [Trained, Htk, Output, Input, Reading, Process]
    given = parse("export_htk", arguments, groups, ("model_dir", "out"))
    set_up(given)
    model, silence = store.load_model(given["model_dir"]), select(Htk, given).silence
    definitions, output = htk.to_htk(model, silence), select(Output, given)
    out = Path(output.out)
    with new_folder(out, output.overwrite) as folder:
        write_hmmdefs(folder / "hmmdefs", definitions)
        names = "".join(escape(name) + "\n" for name in definitions.models)
        (folder / "hmmlist").write_text(names, encoding="utf-8")
        write_lexicon(folder / "dict", htk.lexicon_for_htk(model, silence))
        if ngram := htk.ngram_for_htk(model):
            write_arpa(folder / "ngram.arpa", ngram)
        if given.get("corpus"):
            speech = listen(model, read_corpus(given, "test").utterances, Listening())
            outputs.write_features(folder, speech, model.front_end.hop_seconds)
        written = sorted(path.name for path in folder.iterdir())
    for name in ("ngram.arpa", "features"):
        if name not in written and (out / name).exists():
            logger.warning("%s: is left as it was, and may not fit this model", out / name)
    print(f"{out}: {', '.join(written)}, with {len(definitions.models)} models")
    print("To decode alike:", _flags_left_behind(model, out / "ngram.arpa" if ngram else None))


def _flags_left_behind(model: Model, ngram: Path | None) -> str:
    """What hmmdefs cannot hold."""
    language = model.language
    decoding = [f"--grammar={language.grammar}", *([f"--ngram={ngram}"] if ngram else [])]
    if language.grammar != "word":
        decoding += [f"--lm_weight={language.lm_weight}", f"--word_penalty={language.word_penalty}"]
    hop_ms = 1000 * model.front_end.hop_seconds
    return f"import_htk --hop_ms={hop_ms:g}, then decode {shlex.join(decoding)}"
