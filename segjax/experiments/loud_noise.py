"""The variable model with its default flags: in loud noise, in clean speech, and on thin data."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segjax.corpus.utterances import Corpus
from segjax.experiments.noise_robustness import figures_by_snr, heard_in, trained_in
from segjax.experiments.report import Report, error_plot, error_table, fewer_errors, plain
from segjax.experiments.sizes import matching
from segjax.experiments.study import Fold, Study, System, compared, with_utterances
from segjax.options import option

TEST_SNRS = (0, 5, 10, 15)
_FEW_TOKENS = 20
_PAIR: dict[str, dict[str, Any]] = {"gmm": {}, "variable": {"model": "variable"}}


@dataclass(frozen=True)
class Options:
    first_noise: str = option("car", "A noise to train in: a file, or white, pink or car.")
    second_noise: str = option("pink", "Another. Each also tests the other's models.")


def run(study: Study, options: Options) -> Report:
    report = Report("The variable model in loud noise")
    report.parts.append(
        "Training is at −5 to 40 dB, and every test utterance is heard at each of "
        f"{', '.join(map(str, TEST_SNRS))} dB, with the true SNR given. Training and test draw on "
        "different halves of a noise file. All systems but the largest have the same mixtures."
    )
    noises = (options.first_noise, options.second_noise)
    for order, (noise, other) in zip(("first", "second"), (noises, noises[::-1]), strict=True):
        noisy = trained_in(study, noise)
        usual = noisy.options_for(**_PAIR["variable"])
        settings = {
            **_PAIR,
            **{
                f"variable, {'without' if usual[part] else 'with'} the {part}": {
                    "model": "variable",
                    part: not usual[part],
                }
                for part in ("pitch", "background")
            },
            "variable, in the paper's form": {"model": "variable", "prior": 0.0},
            "gmm, as large as variable": matching(noisy, {}, like=_PAIR["variable"]),
            "gmm, trained as long as variable": {
                name: usual[name] for name in ("split_iterations", "iterations")
            },
        }
        systems = {name: noisy.train(**own) for name, own in settings.items()}
        name, other_name = (plain(x.rpartition("/")[2]) for x in (noise, other))
        figures = report.metrics[f"{order}_noise"] = _in_noise(study, noise, systems)
        report.section(f"Trained and tested in {name}", _table(figures))
        report.plot(f"errors_{order}", error_plot(figures))
        pair = {name: systems[name] for name in _PAIR}
        figures = report.metrics[f"{order}_noise_mismatched"] = _in_noise(study, other, pair)
        report.section(f"Trained in {name}, tested in {other_name}", _table(figures))

    thin = study.with_folds(Fold(_few_tokens(f.train, study.seed), f.test) for f in study.folds)
    for key, heading, part in (
        ("clean", "Clean speech", study),
        ("thin", f"Clean speech, with {_FEW_TOKENS} training tokens of each transcript", thin),
    ):
        outcomes = {name: part.test(part.train(**own)) for name, own in _PAIR.items()}
        report.metrics[key] = compared(outcomes)
        report.section(heading, error_table(report.metrics[key]))
    return report


def _in_noise(study: Study, noise: str, systems: Mapping[str, System]) -> dict[str, dict[str, Any]]:
    tests = [heard_in(study, noise, snr) for snr in TEST_SNRS]
    return figures_by_snr(tests, {name: (system, {}) for name, system in systems.items()}, "gmm")


def _table(figures: Mapping[str, Mapping[str, Any]]) -> str:
    more = {"fewer errors": [fewer_errors(figures["gmm"], own) for own in figures.values()]}
    for column, snr in enumerate(TEST_SNRS):
        more[f"{snr} dB"] = [f"{100 * own['by_snr'][column]:.1f}" for own in figures.values()]
    return error_table(figures, more)


def _few_tokens(corpus: Corpus, seed: int) -> Corpus:
    heard: Counter[Any] = Counter()
    kept = []
    for index in np.random.default_rng(seed).permutation(len(corpus)):
        utterance = corpus.utterances[index]
        heard[utterance.words] += 1
        kept += [utterance] * (heard[utterance.words] <= _FEW_TOKENS)
    return with_utterances(corpus, kept)
