"""How often a guessed pronunciation is wrong, for words that were held out of a lexicon."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segjax.errors import InputError
from segjax.experiments.claims import Tally, against_baseline
from segjax.experiments.report import Report, error_table
from segjax.experiments.study import Study, drawn
from segjax.formats.records import Lexicon
from segjax.g2p.joint import learn, pronounce
from segjax.options import option

_SYSTEMS = {"the n-gram alone": False, "the n-gram with its network": True}


@dataclass(frozen=True)
class Options:
    few_words: int = option(9000, "The words of the smaller training set.", minimum=1)


def run(study: Study, options: Options) -> Report:
    lexicon = study.lexicon or {}
    if len(lexicon) < 20:
        raise InputError("pronunciations: needs a lexicon of 20 words or more")
    order = np.random.default_rng(study.data_seed).permutation(len(lexicon))
    words = [*np.array(sorted(lexicon), object)[order]]
    held, rest = words[: len(words) // 10], words[len(words) // 10 :]
    report = Report("Pronunciations for new words")
    report.parts.append(
        "A random tenth of the lexicon is held out. A guess is right if the lexicon lists it for "
        "that word. `segjax g2p` uses the network, and `align` and `spot` the n-gram alone."
    )
    for key, known in {"few": rest[: options.few_words], "all": rest}.items():
        sources = [{word: lexicon[word] for word in drawn(known, seed)} for seed in study.seeds]
        tallies = {
            name: [_errors(source, with_network, held, lexicon) for source in sources]
            for name, with_network in _SYSTEMS.items()
        }
        alone, both = tallies
        systems = report.metrics[key] = against_baseline(tallies, alone)
        for figures in systems.values():
            figures["resampled"] = "words"
        report.judge(f"from {len(known):,} words, {both}", alone, tallies[both], tallies[alone])
        report.section(f"Trained on {len(known):,} words", error_table(systems))
    return report


def _errors(source: Lexicon, with_network: bool, words: Sequence[str], truth: Lexicon) -> Tally:
    guesses = zip(words, pronounce(learn(source, with_network), words), strict=True)
    wrong = np.array([not own or own[0][0] not in truth[word] for word, own in guesses], int)
    return Tally(wrong, np.ones(len(words), int), None)
