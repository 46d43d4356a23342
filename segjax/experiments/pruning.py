"""What a narrower beam search costs in word errors, and what it saves in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from segjax.errors import InputError
from segjax.experiments.report import Report, line_plot, table
from segjax.experiments.study import Study
from segjax.options import option


@dataclass(frozen=True)
class Options:
    token_limits: tuple[str, ...] = option(("256", "2048"), "The values of --max_active to try.")


def run(study: Study, options: Options) -> Report:
    limits, rows = _limits(options), []
    system = study.train()
    for limit in limits:
        outcome = study.test(system, max_active=limit)
        rows.append(figures(limit, outcome.result.metrics) | {"seconds": outcome.seconds})
    cells = [(f"{row['max_active']:,}", error_cell(row), f"{row['seconds']:.1f}") for row in rows]
    report = Report("Word error against decoding time", {"decoding": rows})
    report.parts += [
        table(("`--max_active`", "word error (95% interval)", "seconds"), cells),
        "Each time includes whatever the rows above it had not compiled.",
    ]
    curve = [row["seconds"] for row in rows], [100 * row["word_error"] for row in rows]
    report.plot("errors", line_plot({"beam search": curve}, "seconds", "word error, %"))
    return report


def figures(max_active: int, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """What is stored of one decoding's metrics."""
    errors = {name: metrics[name] for name in ("word_error", "word_error_interval")}
    return {"max_active": max_active, **errors}


def error_cell(row: Mapping[str, Any]) -> str:
    return "{:.1%} ({:.1%} to {:.1%})".format(row["word_error"], *row["word_error_interval"])


def _limits(options: Options) -> list[int]:
    given = options.token_limits
    if not given or not all(limit.isdecimal() and int(limit) > 0 for limit in given):
        raise InputError(f"token_limits={','.join(given)}: must be whole numbers above 0")
    return sorted(set(map(int, given)))
