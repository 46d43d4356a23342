"""The command for keyword spotting, and the files that it writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from segjax.batching import hosts
from segjax.cli.common import read_corpus
from segjax.cli.tasks import open_task
from segjax.files import write_json, write_table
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
        what = (task.model, task.corpus, given["keywords"], other)
        result = spot_keywords(*what, train, task.options, task.in_parts)
        hosts.from_first_host(lambda: write_hits(task.folder, result))
        merit = result.metrics and f"; figure of merit {result.metrics['figure_of_merit']:.1%}"
        print(f"{len(result.hits)} hits{merit or ''}")


def write_hits(folder: Path, result: Spotted) -> None:
    rows = (
        (h.utterance, h.keyword, f"{h.start:.3f}", f"{h.end:.3f}", f"{h.score:.4f}")
        for h in result.hits
    )
    write_table(folder / "hits.tsv", ("id", "keyword", "start", "end", "score"), rows)
    write_json(folder / "metrics.json", {"hits": len(result.hits), **result.metrics})
