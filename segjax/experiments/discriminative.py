"""MMI against maximum likelihood, for each family that has a true density."""

import numpy as np

from segjax.experiments.compare import Options
from segjax.experiments.report import Report, error_plot, error_table
from segjax.experiments.study import Study, compared
from segjax.models import FAMILIES

__all__ = ["Options", "run"]


def run(study: Study, options: Options) -> Report:
    systems: dict[str, dict] = {}
    epochs, gains = [], []
    for name in options.families or [name for name, family in FAMILIES.items() if family.nudge]:
        likelihood, mmi = (study.train(model=name, objective=goal) for goal in ("ml", "mmi"))
        pair = compared({f"{name}, EM": study.test(likelihood), f"{name}, MMI": study.test(mmi)})
        before, after = (figures["error"] for figures in pair.values())
        systems |= pair
        epochs += ["", int(np.argmax(mmi.models[0].history["mmi"]))]
        gains += ["", f"{1 - after / before:.0%}" if before else ""]
    report = Report("Discriminative training", {"systems": systems})
    report.parts += [
        "Each MMI model is paired with the EM model of its family. EM trains on all the training "
        "speakers; MMI gives up a tenth of them to choose its last epoch.",
        error_table(systems, {"fewer errors": gains, "epoch kept": epochs}, times=True),
    ]
    report.plot("errors", error_plot(systems))
    return report
