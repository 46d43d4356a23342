"""The command that writes synthetic recordings, to try segjax on without a download."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import soundfile

from segjax.cli.common import Output, Process, set_up
from segjax.cli.flags import parse
from segjax.corpus.synthetic import LEXICON, synthetic_corpus
from segjax.corpus.waveforms import load_samples
from segjax.files import new_folder, write_table
from segjax.formats.lexicon import write_lexicon
from segjax.options import option, select
from segjax.paths import as_path

# Sentences in little noise, by voices that differ enough for adaptation to matter.
_STYLE: dict[str, Any] = {"max_words": 5, "variety": 2.0, "snrs": (25.0, 30.0)}


@dataclass(frozen=True)
class Synthesis:
    voices: int = option(12, "Speakers. The last third are the test split.", minimum=2)
    takes: int = option(2, "Each speaker says ten sentences for each take.", minimum=1)
    seed: int = option(0, "Seeds the voices, the words and the noise.", minimum=0)


def synthesise(arguments: Sequence[str]) -> None:
    given = parse("synthesise", arguments, [Synthesis, Output, Process], ["out"])
    set_up(given, computes=False)
    options, output = select(Synthesis, given), select(Output, given)
    with new_folder(as_path(output.out), output.overwrite) as folder:
        corpus = synthetic_corpus(options.seed, options.voices, options.takes, **_STYLE)
        (folder / "audio").mkdir()
        rows = []
        for u in corpus.utterances:
            soundfile.write(folder / f"audio/{u.id}.wav", *load_samples(u))
            rows.append((u.id, f"audio/{u.id}.wav", " ".join(u.words or ()), u.speaker, u.split))
        write_table(folder / "manifest.tsv", ("id", "audio", "text", "speaker", "split"), rows)
        write_lexicon(folder / "lexicon.txt", LEXICON)
    print(f"{output.out}: {len(rows)} recordings by {options.voices} voices")
