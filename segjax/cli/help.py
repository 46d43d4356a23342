"""The text of --help: a command's flags in titled groups, the common ones first."""

import dataclasses
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

from segjax.cli.main import COMMANDS
from segjax.emissions import FAMILIES
from segjax.options import names

Sections = dict[str, list[dataclasses.Field]]

# After the required flags. A command shows those of these that it has.
_COMMON = {
    "train": "split lexicon ngram recipe model mixtures init_model overwrite",
    "decode": "split lexicon ngram grammar lm_weight word_penalty beam lattices nbest overwrite",
    "align": "model_dir split lexicon units mirror pictures reference overwrite",
    "validate": "lexicon model_dir out",
    "adapt": "split lexicon overwrite",
    "g2p": "lexicon pronunciations overwrite",
    "spot": "split threshold lexicon overwrite",
    "rescore": "split ngram lm_weight word_penalty nbest overwrite",
    "run": "split test_split folds lexicon ngram overwrite",
    "import_htk": "hmmlist lexicon",
}
_OWN = "More flags"
_TITLES = {  # by the class that declares the flags; others are the command's own
    "Cluster": "Several hosts and resuming",
    "Resuming": "Several hosts and resuming",
    "DecoderOptions": "Lexicon, n-gram and features",
    "Degrading": "Adding noise",
    "FrontEnd": "Front end: MFCCs and CMVN",
    "Input": "Reading the corpus",
    "Reading": "Reading the corpus",
    "Output": "Output and the process",
    "Process": "Output and the process",
    "Training": "Training",
}


class Help(SystemExit):
    """Ends a command that has printed its help. It carries the flags for the manual's reference."""

    def __init__(self, usage: str, sections: Sections) -> None:
        super().__init__(0)
        self.usage, self.sections = usage, sections


def show(
    command: str, groups: Sequence[Any], required: Collection[str], positional: Sequence[str]
) -> Help:
    needs = [*map(str.upper, positional), *(f"--{name}=..." for name in required)]
    if command == "align":
        needs = ["(AUDIO TEXT | --corpus=...)", "--out=..."]
    usage = " ".join(["segjax", command, *needs, "[flags]"])
    sections = _sections(command, groups, required)
    lines = [f"usage: {usage}", "", COMMANDS[command][1]]
    for title, fields in sections.items():
        lines += ["", f"{title}:"]
        for field in fields:
            lines.append(f"  {spelling(field)}")
            lines += textwrap.wrap(
                meaning(field), 100, initial_indent=" " * 6, subsequent_indent=" " * 6
            )
    lines += ["", "In a file:", "  --flagfile", "      A file of more flags, one on each line."]
    print("\n".join(lines))
    return Help(usage, sections)


def spelling(field: dataclasses.Field) -> str:
    """Returns the flag with its default, if it has one."""
    default = ",".join(field.default) if isinstance(field.default, tuple) else field.default
    return f"--{field.name}" + ("" if default in (None, "") or default is False else f"={default}")


def meaning(field: dataclasses.Field) -> str:
    choices = field.metadata["choices"]
    return field.metadata["help"] + (f" One of: {', '.join(choices)}." if choices else "")


def _sections(command: str, groups: Sequence[Any], required: Collection[str]) -> Sections:
    titled: dict[str, tuple[str, dataclasses.Field]] = {}
    for group in groups:
        for field in group if isinstance(group, list) else dataclasses.fields(group):
            titled.setdefault(field.name, (_title(group, field), field))
    common = [*required, *_COMMON.get(command, "").split()]
    first = [titled.pop(name)[1] for name in common if name in titled]
    sections: Sections = {"Common flags": first, _OWN: []}
    last = (_TITLES["Reading"], _TITLES["Degrading"], _TITLES["Cluster"], _TITLES["Process"])
    for title, field in titled.values():
        sections.setdefault(title, []).append(field)
    order = sorted(sections, key=lambda title: last.index(title) if title in last else -1)
    return {title: sections[title] for title in order if sections[title]}


def _title(group: Any, field: dataclasses.Field) -> str:
    if isinstance(group, list):
        families = [name for name, f in FAMILIES.items() if field.name in names(f.options)]
        if not families:
            return _TITLES["Training"]
        if len(families) == len(FAMILIES):
            return "The model, in any family"
        return f"Only for {' and '.join(families)} models"
    if group.__name__ == "Options":  # of a study's driver
        return "Options that only some studies read"
    declaring = [cls for cls in group.__mro__[:-1] if field.name in names(cls)]
    return _TITLES.get(declaring[-1].__name__, _OWN)
