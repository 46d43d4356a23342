"""He and Leich's Table 1: durations and segment models inside Viterbi, over a telephone."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax

from segjax.alignment.align import align
from segjax.alignment.timed import Aligned
from segjax.corpus.effects import telephone
from segjax.corpus.extraction import extract
from segjax.corpus.utterances import Corpus, Utterance
from segjax.emissions.boundaries import KINDS
from segjax.errors import InputError
from segjax.experiments.report import Report, error_plot, error_table
from segjax.experiments.study import Study, compared, with_utterances
from segjax.model.model import Model, parameter_count, with_segment_scores
from segjax.options import option
from segjax.training.train import train

PAPER_ERRORS = {
    "without": (26.3, 19.9, "", 17.9, 19.9, ""),
    "with": (19.5, 13.5, "", 12.6, 13.6, ""),
}
MODES = {"Mode I, Gamma": (), "Modes I + II": ("shapes",), "Mode III": ("units", "words")}
_AS_LARGE = "baseline as large as I + II"


@dataclass(frozen=True)
class Options:
    least_tokens: int = option(
        15, "Sentences are cut into words, and those said so often are kept.", minimum=1
    )


def run(study: Study, options: Options) -> Report:
    if not study.folds[0].train.lexicon:
        raise InputError("segment_viterbi: builds words from phones, so it needs --lexicon")
    report = Report("Segment scores inside Viterbi")
    subtraction = "utterance"
    if any(len(u.words or ()) > 1 for u in study.folds[0].test.utterances):
        study, subtraction = _cut_into_words(study, options.least_tokens, report), "speaker"
    study = study.defaulting(
        sample_rate=8000, features="lpcc", window_ms=30.0, deltas=1, mixtures=3
    )
    study = _over_a_telephone(study)
    report.parts.append(
        "All speech passes through a simulated telephone channel. Every system has the same number "
        "of iterations at its full size. The paper's Mode I seems to be the bounded one; Modes II "
        "and III are added to the Gamma one. Parameters include those of durations and shapes."
    )
    for heading, normalise in (("without", "none"), ("with", subtraction)):
        part = dataclasses.replace(study, training={**study.training, "normalise": normalise})
        _table_1(report, part, heading)
    return report


def _table_1(report: Report, study: Study, heading: str) -> None:
    settings = study.settings_for()
    # The others are trained again under their durations, for `split_iterations`.
    iterations = settings.training.iterations + settings.training.split_iterations
    trained = {
        "baseline": study.train(iterations=iterations),
        "Mode I, bounded": study.train(durations="uniform"),
    }
    full = study.train(durations="gamma", segment_scores=KINDS)
    for name, kept in MODES.items():
        trained[name] = full.changed(functools.partial(with_segment_scores, kept=kept))
    growth = _size(trained["Modes I + II"].models[0]) / _size(trained["baseline"].models[0])
    mixtures = round(growth * settings.model.mixtures)
    trained[_AS_LARGE] = study.train(iterations=iterations, mixtures=mixtures)

    outcomes = {name: study.test(system) for name, system in trained.items()}
    systems = report.metrics[f"{heading}_mean_subtraction"] = compared(outcomes)
    for name, system in trained.items():
        systems[name]["parameters"] = _size(system.models[0])
    for name, rival in (("Mode I, Gamma", "baseline"), ("Modes I + II", _AS_LARGE)):
        tallies = outcomes[name].tallies, outcomes[rival].tallies
        report.judge(f"{heading} mean subtraction, {name}", f"the {rival}", *tallies)
    paper = {"paper's error % (other corpus: 53 words)": PAPER_ERRORS[heading]}
    report.section(f"Table 1: {heading} cepstral mean subtraction", error_table(systems, paper))
    report.plot(f"errors_{heading}", error_plot(systems))


def _all_speech(study: Study) -> Corpus:
    by_id = {u.id: u for fold in study.folds for part in fold[:2] for u in part.utterances}
    return with_utterances(study.folds[0].train, (by_id[name] for name in sorted(by_id)))


def _over_a_telephone(study: Study) -> Study:
    """Returns the study with ready-made features, since they cost more than training on them."""
    calls = telephone(_all_speech(study), study.data_seed).utterances
    features = extract(calls, study.settings_for(normalise="none").front_end)
    ready = {
        u.id: Utterance(u.id, features=features[n], words=u.words, speaker=u.speaker)
        for n, u in enumerate(calls)
    }
    return study.changed(lambda part: with_utterances(part, (ready[u.id] for u in part.utterances)))


def _cut_into_words(study: Study, least_tokens: int, report: Report) -> Study:
    """Returns the study of single words. One alignment of all the speech serves every fold."""
    whole = _all_speech(study)
    aligned = align(train(whole), whole)
    counts = Counter(word.label for found in aligned.values() for word in found.words)
    common = {word for word, count in counts.items() if count >= least_tokens}
    if len(common) < 2:
        raise InputError(f"segment_viterbi: fewer than two words are said {least_tokens} times")
    report.parts.append(
        f"The {len(common)} words that are said {least_tokens} times or more are cut out of the "
        "sentences. Their boundaries are model-labelled, by forced alignment with monophones of "
        "all the speech. The mean that is subtracted is the speaker's."
    )

    def cut(corpus: Corpus) -> Corpus:
        words = (x for u in corpus.utterances for x in _words(u, aligned))
        return with_utterances(
            corpus, (u for u in words if common >= {*(u.words or ())}), ngram=None
        )

    return study.changed(cut)


def _words(utterance: Utterance, aligned: Mapping[str, Aligned]) -> Iterator[Utterance]:
    offset = utterance.start or 0.0
    for number, word in enumerate(aligned[utterance.id].words if utterance.id in aligned else ()):
        yield dataclasses.replace(
            utterance,
            id=f"{utterance.id}-{number:03d}",
            words=(word.label,),
            start=offset + word.start,
            end=offset + word.end,
            word_marks=(),
            phone_marks=(),
        )


def _size(model: Model) -> int:
    """Returns the floats of the densities, the states' timing and the segment scores."""
    # A state has a transition probability, or else two bounds or two Gamma parameters.
    timing = model.num_states * (1 if model.parameters.timing.log_duration is None else 2)
    count = parameter_count(model) + timing
    if (scores := model.parameters.boundaries) is None:
        return count
    if (shapes := scores.shapes) is not None:
        per_component = 1 + 2 * shapes.mean[0, :, 0].size
        count += int((shapes.weight > 0).sum()) * per_component + shapes.typical.size
    return count + sum(x.size for x in jax.tree.leaves((scores.units, scores.words)))
