"""A study's findings, as Markdown tables and plots."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from segjax.experiments.claims import Tally, difference_claim


@dataclass
class Report:
    """metrics: `check` tests those that have an interval. findings: sentences of the verdict."""

    title: str
    metrics: dict[str, Any] = field(default_factory=dict)
    parts: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    def section(self, heading: str, *paragraphs: str) -> None:
        self.parts += [f"## {heading}", *paragraphs]

    def plot(self, name: str, figure: Figure) -> None:
        self.figures[name] = figure
        self.parts.append(f"![{name.replace('_', ' ')}]({name}.png)")

    def judge(self, name: str, rival: str, own: Sequence[Tally], other: Sequence[Tally]) -> None:
        """Adds a paired difference to the claims, and says in the verdict what it shows."""
        claim = difference_claim(own, other)
        self.metrics.setdefault("verdict", {})[f"{name} against {rival}"] = claim
        sentence = f"{name} against {rival}: {shown(claim)}, {difference(claim)} points."
        self.findings.append(sentence[0].upper() + sentence[1:])

    def verdict(self) -> list[str]:
        return ["\n".join(f"- {finding}" for finding in self.findings)] * bool(self.findings)


def shown(
    figures: Mapping[str, Any], lower: str = "fewer errors", higher: str = "more errors"
) -> str:
    """Returns what a paired difference shows, which is nothing if its interval includes 0."""
    low, high = figures["difference_interval"]
    return lower if high < 0 else higher if low > 0 else "no difference is shown"


def plain(text: str) -> str:
    """Returns users' text, such as a keyword, with nothing that Markdown would act on."""
    return re.sub(r"([\\`*_<>\[\]|&])", r"\\\1", " ".join(text.split()))


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def with_interval(figures: Mapping[str, Any], scale: float = 100) -> str:
    values = (figures["error"], *figures["interval"])
    return "{:.1f} ({:.1f} to {:.1f})".format(*(scale * x for x in values))


def difference(figures: Mapping[str, Any]) -> str:
    if "difference" not in figures:
        return "baseline"
    values = (figures["difference"], *figures["difference_interval"])
    return "{:+.1f} ({:+.1f} to {:+.1f})".format(*(100 * x for x in values))


def fewer_errors(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    return f"{1 - after['error'] / before['error']:.0%}" if before["error"] else ""


def error_table(
    systems: Mapping[str, Mapping[str, Any]],
    more: Mapping[str, Sequence[Any]] | None = None,
) -> str:
    """Returns a row for each system.

    more: further columns, such as a paper's figures, with a cell for each system.
    """
    columns: dict[str, Sequence[Any]] = {
        "system": list(systems),
        "error %": [with_interval(figures) for figures in systems.values()],
        "paired difference": [difference(figures) for figures in systems.values()],
    }
    first = next(iter(systems.values()))
    if "parameters" in first:
        columns["parameters"] = [f"{figures['parameters']:,}" for figures in systems.values()]
    columns |= more or {}
    note = f"{first['words']:,} test tokens. The intervals resample {first['resampled']}."
    return table(list(columns), list(zip(*columns.values(), strict=True))) + "\n\n" + note


def new_figure(columns: int = 1, width: float = 6.0, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure((width, height), dpi=90, layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def error_plot(systems: Mapping[str, Mapping[str, Any]], title: str = "") -> Figure:
    figure, (axes,) = new_figure(height=1.2 + 0.35 * len(systems))
    for row, figures in enumerate(systems.values()):
        axes.plot(
            [100 * x for x in figures["interval"]], [row, row], color="C0", alpha=0.4, linewidth=4
        )
        axes.plot(100 * figures["error"], row, "o", color="C0")
    axes.set_yticks(range(len(systems)), list(systems))
    axes.set(xlabel="error %, with 95% interval", ylim=(len(systems) - 0.5, -0.5), title=title)
    axes.set_xlim(left=0)
    return figure


def paired_plot(
    rivals: Mapping[str, Mapping[str, Any]],
    systems: Mapping[str, Mapping[str, Any]],
    rival: str,
    title: str,
) -> Figure:
    """Returns each system's error as in `error_plot`, with a cross at that of its own rival."""
    figure = error_plot(systems, title)
    errors, axes = [100 * rivals[name]["error"] for name in systems], figure.axes[0]
    axes.plot(errors, range(len(errors)), "x", color="C1", label=f"{rival} on the same task")
    axes.set_xlim(right=max(axes.get_xlim()[1], 1.05 * max(errors)))
    figure.legend(frameon=False, fontsize="small", loc="outside lower right")
    return figure


def line_plot(
    curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], x: str, y: str, **style: Any
) -> Figure:
    figure, (axes,) = new_figure()
    for name, (xs, ys) in curves.items():
        axes.plot(xs, ys, label=name, **{"marker": "o", "markersize": 3, **style})
    axes.set(xlabel=x, ylabel=y)
    axes.legend(frameon=False, fontsize="small")
    return figure
