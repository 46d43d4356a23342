"""MMI against maximum likelihood, for each family that has a true density."""

import time

from segjax.emissions import FAMILIES
from segjax.experiments.compare import Options
from segjax.experiments.report import Report, error_plot, error_table, fewer_errors
from segjax.experiments.study import Study, System, compared
from segjax.training import recipe
from segjax.training.descent import best_epoch
from segjax.training.settings import read_settings

__all__ = ["Options", "run"]


def run(study: Study, options: Options) -> Report:
    systems: dict[str, dict] = {}
    epochs, gains = [], []
    for name in options.families or [
        name for name, family in FAMILIES.items() if family.estimation.apply_step
    ]:
        likelihood, mmi = _before_and_after(study, name)
        pair = compared({f"{name}, EM": study.test(likelihood), f"{name}, MMI": study.test(mmi)})
        systems |= pair
        epochs += ["", best_epoch(mmi.models[0].history)]
        gains += ["", fewer_errors(*pair.values())]
    report = Report("Discriminative training", {"systems": systems})
    report.parts += [
        "Each MMI model is paired with the EM model that it started from. A tenth of the training "
        "speakers choose MMI's last epoch, and MMI does not learn from them. EM learns from all.",
        error_table(systems, {"fewer errors": gains, "epoch kept": epochs}, times=True),
    ]
    report.plot("errors", error_plot(systems))
    return report


def _before_and_after(study: Study, family: str) -> tuple[System, System]:
    """Both come from one run. MMI's time includes EM's."""
    befores, afters, em_seconds, started = [], [], 0.0, time.perf_counter()
    for fold in study.folds:
        settings = read_settings(study.options_for(model=family, objective="mmi"), fold.train)
        fold_started = time.perf_counter()
        for model in recipe.models(fold.train, settings):
            if "mmi" not in model.history:
                before, em_ended = model, time.perf_counter()
        befores.append(before)
        afters.append(model)
        em_seconds += em_ended - fold_started
    return System(befores, em_seconds), System(afters, time.perf_counter() - started)
