"""Choosing a command, and turning bad input into a short message. Imports nothing heavy."""

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence

from segjax import __version__
from segjax.errors import InputError
from segjax.files import protecting_inputs

# command: (its module, what it does). Its function has the command's name.
COMMANDS = {
    "align": ("alignment", "Find the times of words and phones."),
    "validate": ("validation", "Report what is wrong with a corpus."),
    "g2p": ("pronunciation", "Guess how words are pronounced."),
    "train": ("training", "Train a model on a corpus."),
    "decode": ("recognition", "Recognise a corpus, and score it if it has transcripts."),
    "adapt": ("training", "Move a model towards a corpus."),
    "spot": ("spotting", "Find keywords."),
    "rescore": ("recognition", "Score lattices again with another model or n-gram."),
    "score": ("recognition", "Count word errors between two transcript files."),
    "demo": ("studies", "Align a sentence, and compare the models, on synthetic speech."),
    "synthesise": ("synthesis", "Write synthetic recordings, as for the tutorial."),
    "run": ("studies", "Run an experiment, and write its report."),
    "check": ("studies", "Run a stored result again, and compare."),
    "import_htk": ("htk", "Make a model from HTK's hmmdefs."),
    "export_htk": ("htk", "Write a Gaussian-mixture model as hmmdefs."),
}
# At Python's 700, the collector walks a large lexicon and a lattice's links over and over.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
atexit.register(gc.freeze)  # or Python would walk all of JAX and the model only to exit


def usage() -> str:
    rows = "\n".join(f"  {name:<11} {summary}" for name, (_, summary) in COMMANDS.items())
    return f"usage: segjax COMMAND [--flag=value ...]\n\n{rows}\n\nFlags: segjax COMMAND --help"


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = (sys.argv[1:] if argv is None else argv) or [""]
    if name in ("--help", "-h", "help", "--version"):
        sys.stdout.write((f"segjax {__version__}" if name == "--version" else usage()) + "\n")
        return 0
    if name not in COMMANDS:
        print(f"segjax: no command {name!r}\n" * bool(name) + usage(), file=sys.stderr)
        return 2
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        importlib.import_module("segjax.cli.plugins").load_plugins(arguments)
        with protecting_inputs():
            getattr(importlib.import_module(f"segjax.cli.{COMMANDS[name][0]}"), name)(arguments)
    except InputError as error:
        print(f"segjax {name}: {error}", file=sys.stderr)
        return error.status
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"segjax {name}: {place}{error.strerror or error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
