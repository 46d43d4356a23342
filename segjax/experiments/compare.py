"""Every family on one corpus, at about the same number of parameters."""

import logging
from dataclasses import dataclass

from segjax.emissions import BASELINE, FAMILIES
from segjax.emissions.family import Family
from segjax.errors import InputError
from segjax.experiments.report import Report, error_plot, error_table, plain
from segjax.experiments.sizes import floats_per_state, matching
from segjax.experiments.study import Study, compared, has_phone_marks
from segjax.options import option
from segjax.training.settings import read_settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    families: tuple[str, ...] = option(
        (), "The families to compare. Default: all that apply, but no network."
    )

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.families) - set(FAMILIES)):
            raise InputError(f"families={unknown[0]}: choose from {', '.join(FAMILIES)}")


def run(study: Study, options: Options) -> Report:
    grammar = "segments" if has_phone_marks(study) else "auto"
    outcomes, mixtures = {}, []
    unfit = {} if options.families else _unfit_families(study)
    for name in options.families or [name for name in _mixtures() if name not in unfit]:
        own: dict = {"model": name}
        own = matching(study, own, like={"model": BASELINE}) if name in _mixtures() else own
        outcomes[name] = study.test(study.train(**own), grammar=grammar)
        mixtures.append(own.get("mixtures", ""))
    systems = compared(outcomes)
    columns: dict[str, list] = {"mixtures": mixtures}
    if study.checkpoints is None:  # a model from a checkpoint takes no time to train
        columns["train s"] = [f"{own.system.seconds:.1f}" for own in outcomes.values()]
    columns["decode s"] = [f"{own.seconds:.1f}" for own in outcomes.values()]
    report = Report("The families at matched size", {"systems": systems})
    first, *others = outcomes
    for name in others:
        report.judge(f"`{name}`", f"`{first}`", outcomes[name].tallies, outcomes[first].tallies)
    report.parts += [
        "Each family has its own defaults, and the number of mixtures that brings its emission "
        "parameters nearest to those of the Gaussian mixtures. Times include reading the audio "
        "and compiling.",
        error_table(systems, columns),
    ]
    report.parts += [f"`{name}` is left out: {plain(cause)}." for name, cause in unfit.items()]
    report.plot("errors", error_plot(systems))
    return report


def _mixtures() -> dict[str, Family]:
    """Returns the families but the networks, which have no size to match."""
    return {name: family for name, family in FAMILIES.items() if family.architecture is None}


def _unfit_families(study: Study) -> dict[str, str]:
    """Returns the families that this corpus or front end cannot serve, and why."""
    utterances, causes = [u for part in study.folds[0][:2] for u in part.utterances], {}
    estimated = {"snr"} if all(u.features is None for u in utterances) else set()
    for name, family in _mixtures().items():
        try:
            floats_per_state(study, {"model": name})
            options = read_settings(study.options_for(model=name)).model
            for condition in sorted(set(family.conditioning.names(options)) - estimated):
                if not all(condition in u.conditions for u in utterances):
                    raise InputError(f"it needs each utterance's {condition}")
        except InputError as error:
            if name == BASELINE:
                raise
            logger.warning("%s is left out: %s", name, error)
            causes[name] = str(error)
    return causes
