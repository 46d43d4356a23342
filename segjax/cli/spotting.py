"""The command for keyword spotting, and the files that it writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from segjax.batching import hosts
from segjax.cli.common import read_corpus
from segjax.cli.tasks import GUESSED, open_task, with_language
from segjax.files import write_json, write_table
from segjax.formats.lexicon import write_lexicon
from segjax.model.new_words import with_new_words
from segjax.options import option
from segjax.spotting.first_stage import Spotting
from segjax.spotting.spot import Spotted, spot_keywords
from segjax.training.train import train


@dataclass(frozen=True)
class Keywords:
    keywords: tuple[str, ...] = option((), "The words or phrases to find.")
    second_stage_corpus: str | None = option(
        None, "Transcribed speech of new speakers, to train a second stage. Default: none."
    )
    second_stage_split: str | None = option(
        None, "Its part to use. Given alone, a part of --corpus."
    )


def spot(arguments: Sequence[str]) -> None:
    with open_task("spot", arguments, Spotting, [Keywords], ["keywords"]) as task:
        given, other = task.given, None
        if {"second_stage_corpus", "second_stage_split"} & set(given):
            place = {
                "corpus": given.get("second_stage_corpus", given["corpus"]),
                "split": given.get("second_stage_split", "all"),
            }
            other = read_corpus({**given, **place}, "all", own_language=False)
        model, options = with_language(task.model, Spotting, task.options)
        guessed = with_new_words(model, (tuple(x.split()) for x in given["keywords"]))[1]
        what = (model, task.corpus, given["keywords"], other)
        result = spot_keywords(*what, train, options, task.in_parts)
        hosts.from_first_host(lambda: write_hits(task.folder, result))
        if guessed:
            hosts.from_first_host(lambda: write_lexicon(task.folder / GUESSED, guessed))
            print(f"{given['out']}/{GUESSED}: has guesses for you to correct")
        merit = result.metrics and f"; figure of merit {result.metrics['figure_of_merit']:.1%}"
        print(f"{len(result.hits)} hits{merit or ''}")


def write_hits(folder: Path, result: Spotted) -> None:
    rows = (
        (h.utterance, h.keyword, f"{h.start:.3f}", f"{h.end:.3f}", f"{h.score:.4f}")
        for h in result.hits
    )
    write_table(folder / "hits.tsv", ("id", "keyword", "start", "end", "score"), rows)
    write_json(folder / "metrics.json", {"hits": len(result.hits), **result.metrics})
