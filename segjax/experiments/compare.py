"""Every family on one corpus, at about the same number of parameters."""

from dataclasses import dataclass

from segjax.errors import InputError
from segjax.experiments.report import Report, error_plot, error_table
from segjax.experiments.sizes import matching
from segjax.experiments.study import Study, compared, has_phone_marks
from segjax.models import BASELINE, FAMILIES
from segjax.options import option


@dataclass(frozen=True)
class Options:
    families: tuple[str, ...] = option((), "The families to compare. Default: all that apply.")

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.families) - set(FAMILIES)):
            raise InputError(f"families={unknown[0]}: choose from {', '.join(FAMILIES)}")


def run(study: Study, options: Options) -> Report:
    grammar = "segments" if has_phone_marks(study) else "auto"
    outcomes, mixtures = {}, []
    for name in options.families or FAMILIES:
        own = matching(study, {"model": name}, like={"model": BASELINE})
        outcomes[name] = study.test(study.train(**own), grammar=grammar)
        mixtures.append(own["mixtures"])
    systems = compared(outcomes)
    report = Report("The families at matched size", {"systems": systems})
    report.parts += [
        "Each family has its own defaults, and the number of mixtures that brings its emission "
        "parameters nearest to those of the Gaussian mixtures. Times include reading the audio "
        "and compiling.",
        error_table(systems, {"mixtures": mixtures}, times=True),
    ]
    report.plot("errors", error_plot(systems))
    return report
