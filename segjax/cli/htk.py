"""The commands that convert a model from and to HTK's files."""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from segjax.batching import blocks
from segjax.cli.common import Input, Output, Process, read_corpus, set_up
from segjax.cli.flags import parse
from segjax.cli.tasks import Trained
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.load import Reading
from segjax.features.settings import FrontEnd
from segjax.files import file_for, new_folder, note_read, write_table
from segjax.formats.hmmdefs import read_hmmdefs, write_hmmdefs
from segjax.formats.hmmlist import read_hmmlist, write_hmmlist
from segjax.formats.htk_features import write_htk_features
from segjax.formats.lexicon import read_lexicon, read_unprinted, write_lexicon
from segjax.formats.records import Lexicon
from segjax.formats.slf import write_choice_network
from segjax.language.ngram import write_ngram
from segjax.model import htk_export, htk_import, store
from segjax.model.model import Model
from segjax.options import option, same_as, select
from segjax.paths import as_path
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions

logger = logging.getLogger(__name__)

_BIGRAM, _WHOLE_NGRAM, _NETWORK, _SCRIPT = "ngram.arpa", "full.arpa", "wdnet", "features.scp"


@dataclass(frozen=True)
class Htk:
    silence: str = option("sil", "HTK's name for the model of silence.")


@dataclass(frozen=True)
class Importing:
    hmmdefs: tuple[str, ...] = option((), "HTK's files in order, such as macros,hmmdefs.")
    hmmlist: str | None = option(None, "HTK's list of models, such as tiedlist. Triphones need it.")
    lexicon: str | None = option(None, "The words. Default: each model is a word.")
    contexts: str = option(
        "auto",
        "How a lexicon's phones become triphones. auto: across words if silence is a context.",
        choices=("auto", "none", "word_internal", "cross_word"),
    )
    encoding: str | None = same_as(Reading, "encoding")
    hop_ms: float = same_as(FrontEnd, "hop_ms")


def import_htk(arguments: Sequence[str]) -> None:
    given = parse("import_htk", arguments, [Importing, Htk, Output, Process], ("hmmdefs", "out"))
    set_up(given)
    options, output = select(Importing, given), select(Output, given)
    silence, encoding = select(Htk, given).silence, options.encoding
    lexicon = _printed_words(options.lexicon, encoding, silence) if options.lexicon else None
    htk = read_hmmdefs(*options.hmmdefs, encoding=encoding)
    listed = read_hmmlist(options.hmmlist, htk.models, encoding) if options.hmmlist else None
    model = htk_import.from_htk(htk, silence, lexicon, options.hop_ms, listed, options.contexts)
    store.save_model(model, output.out, overwrite=output.overwrite)
    print(f"{output.out}: {model!r}, for {htk.kind} features")


def _printed_words(path: str, encoding: str | None, silence: str) -> Lexicon:
    """Returns the words, less those whose output symbol is `[]`.

    Most are silence, which is always optional.
    """
    lexicon, unprinted = read_lexicon(path, encoding), read_unprinted(path, encoding)
    for word in sorted(unprinted & set(lexicon)):
        if not set(lexicon[word]) <= {(silence,), ("sp",)}:
            logger.warning("%s: %s has no output symbol, and is left out", path, word)
    return {word: prons for word, prons in lexicon.items() if word not in unprinted}


def export_htk(arguments: Sequence[str]) -> None:
    groups = [Trained, Htk, Output, Input, Reading, Process]
    given = parse("export_htk", arguments, groups, ("model_dir", "out"))
    set_up(given)
    model, output = store.load_model(given["model_dir"]), select(Output, given)
    note_read(*as_path(given["model_dir"]).iterdir())
    exported, out = htk_export.to_htk(model, select(Htk, given).silence), as_path(output.out)
    with new_folder(out, output.overwrite, (_BIGRAM, _WHOLE_NGRAM, _NETWORK)) as folder:
        write_hmmdefs(folder / "hmmdefs", exported.definitions)
        write_hmmlist(folder / "hmmlist", exported.listed)
        write_lexicon(folder / "dict", exported.lexicon, exported.log_weights)
        (folder / "config").write_text(_config(model), encoding="utf-8")
        _write_language(folder, model)
        if given.get("corpus"):
            speech = model_features(model, read_corpus(given, "test").utterances, DecoderOptions())
            write_features(folder, speech, model.front_end.hop_seconds)
        written = sorted(path.name for path in folder.iterdir())
    ngram = next((out / name for name in (_WHOLE_NGRAM, _BIGRAM) if name in written), None)
    print(f"{out}: {', '.join(written)}, with {len(exported.definitions.models)} models")
    print("To decode alike:", _flags_left_behind(model, out, ngram))
    if {_BIGRAM, _NETWORK} & set(written):
        print("Or with HTK, in that folder:", *_htk_commands(model, _BIGRAM in written), sep="\n  ")


def _config(model: Model) -> str:
    settings = ["RAWMITFORMAT = T"]  # a quote in an ARPA file is a letter
    if model.inventory.tree is not None:
        settings += ["FORCECXTEXP = T", "ALLOWXWRDEXP = T"]
    return "".join(f"{setting}\n" for setting in settings)


def _write_language(folder: Path, model: Model) -> None:
    if model.language.grammar == "word":
        write_choice_network(folder / _NETWORK, model.language.vocabulary)
    elif ngram := htk_export.ngram_for_htk(model):
        write_ngram(folder / _BIGRAM, htk_export.bigram_of(ngram))
        if ngram.order > 2:
            write_ngram(folder / _WHOLE_NGRAM, ngram)


def _flags_left_behind(model: Model, out: Path, ngram: Path | None) -> str:
    """Returns what hmmdefs cannot hold."""
    language = model.language
    importing = [f"--hop_ms={1000 * model.front_end.hop_seconds:g}"]
    importing += [f"--hmmlist={out / 'hmmlist'}"] * (model.inventory.tree is not None)
    decoding = [f"--grammar={language.grammar}", *([f"--ngram={ngram}"] if ngram else [])]
    if language.grammar != "word":
        decoding += [f"--lm_weight={language.lm_weight}", f"--word_penalty={language.word_penalty}"]
    return f"import_htk {shlex.join(importing)}, then decode {shlex.join(decoding)}"


def _htk_commands(model: Model, builds: bool) -> list[str]:
    build = f"HBuild -C config -s '<s>' '</s>' -n {_BIGRAM} dict {_NETWORK}"
    weights = f"-s {model.language.lm_weight} -p {0.0 - model.language.word_penalty}"
    search = f"HVite -C config -H hmmdefs -w {_NETWORK} {weights} -S {_SCRIPT} -i hyp.mlf"
    return [*[build] * builds, f"{search} dict hmmlist"]


def write_features(folder: Path, speech: FeatureSet, hop_seconds: float) -> None:
    """Writes an HTK file for each utterance, with a manifest of them and a list for HTK's -S."""
    rows = []
    for utterance, features in zip(speech.utterances, blocks.arrays(speech), strict=True):
        path = file_for(folder / "features", utterance.id, ".htk")
        write_htk_features(path, features, hop_seconds)
        text = " ".join(utterance.words or ())
        rows.append((f"features/{path.name}", utterance.id, text, utterance.speaker or ""))
    write_table(folder / "manifest.tsv", ("audio", "id", "text", "speaker"), rows)
    (folder / _SCRIPT).write_text("".join(f"{row[0]}\n" for row in rows), encoding="utf-8")
