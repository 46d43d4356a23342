"""The command that reports what is wrong with a corpus, without training on it."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from segjax.cli.common import Input, Output, Process, read_corpus, set_up
from segjax.cli.flags import parse
from segjax.cli.tasks import Trained, read_model
from segjax.corpus import validation
from segjax.corpus.load import Reading, summary
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError, abridged
from segjax.features.settings import FrontEnd
from segjax.files import new_folder, write_table
from segjax.language.cmudict import cmudict
from segjax.model.english import is_english
from segjax.paths import as_path
from segjax.tasks.options import with_more_words

_SHOWN = 5  # utterances with one kind of problem
_PHONE_FRAMES = 3


def validate(arguments: Sequence[str]) -> None:
    given = parse("validate", arguments, [Input, Trained, Output, Reading, Process], ["corpus"])
    set_up(given, logging.ERROR, computes=False)  # the report says what reading would warn of
    out = given.get("out") and as_path(given["out"])
    with new_folder(out, given.get("overwrite", False)) if out else nullcontext() as folder:
        corpus = read_corpus(given, "all")
        findings = _findings(corpus, given)
        if folder:
            rows = ((p.id, "no" if p.is_fatal else "yes", *p[2:]) for p in findings.problems)
            write_table(folder / "problems.tsv", ("id", "usable", "problem", "detail"), rows)
            write_table(
                folder / "unknown_words.tsv", ("word", "count"), findings.unknown.most_common()
            )
    print(f"{given['corpus']}: {summary(corpus)}", *_report(findings), sep="\n")
    if unusable := {problem.id for problem in findings.problems if problem.is_fatal}:
        raise InputError(f"{len(unusable)} of {len(corpus) + len(corpus.unpaired)} cannot be used")
    print("all of it can be used")


def _findings(corpus: Corpus, given: Mapping[str, Any]) -> validation.Findings:
    """Returns what is wrong with the corpus.

    Words are looked up as `align` would: in the model, the lexicon, or for English CMUdict.
    """
    if given.get("model_dir"):
        model = read_model(given)
        if "lexicon" in given:
            model = with_more_words(model, corpus.lexicon or {}, given["lexicon"])
        inventory, hop = model.inventory, model.front_end.hop_seconds
        return validation.validate(
            corpus, inventory.lexicon, lambda word: hop * inventory.frames_needed(word), hop
        )
    hop = FrontEnd().hop_seconds
    lexicon = corpus.lexicon or (
        cmudict() if is_english(u.words for u in corpus.utterances) else {}
    )
    return validation.validate(
        corpus, lexicon, lambda word: hop * _PHONE_FRAMES * min(map(len, lexicon[word])), hop
    )


def _report(findings: validation.Findings) -> list[str]:
    lines = []
    if rates := [f"{rate} Hz ({count})" for rate, count in findings.rates.most_common()]:
        lines.append(f"sample rates: {', '.join(rates)}")
    if words := [f"{word} ({count})" for word, count in findings.unknown.most_common()]:
        lines.append(f"{len(words)} words are not in the lexicon: {abridged(words, 30)}")
    kinds = defaultdict(list)
    for problem in sorted(findings.problems, key=lambda problem: not problem.is_fatal):
        kinds["error" if problem.is_fatal else "warning", problem.kind].append(problem)
    for (level, kind), own in kinds.items():
        lines.append(f"{level}: {kind} ({len(own)})")
        lines += [f"  {problem.id}: {problem.detail}" for problem in own[:_SHOWN]]
        lines += [f"  and {len(own) - _SHOWN} more; --out lists them all"] * (len(own) > _SHOWN)
    return lines
