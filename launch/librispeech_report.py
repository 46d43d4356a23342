"""The table and plot of `launch/librispeech.sh`.

usage: python launch/librispeech_report.py RESULTS_DIR MODEL_DIR DECODE_DIR ...
"""

import json
import platform
import re
import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import segjax
from segjax.decoding.loops import default_max_active
from segjax.experiments.report import table
from segjax.files import write_json


def measured(file: Path) -> tuple[dict[str, str], dict[str, float]]:
    """A timed command's flags, and its costs."""
    run = json.loads(file.read_text())
    flags = dict(flag[2:].split("=", 1) for flag in run["command"] if re.match(r"--\w+=", flag))
    return flags, {"cpu_seconds": round(run["cpu_seconds"]), "peak_gb": run["peak_bytes"] / 1e9}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def plot(rows: list[dict]) -> Figure:
    figure = Figure((5.5, 3.5), layout="constrained")
    axes = figure.subplots()
    points = [(row["cpu_seconds"], 100 * row["word_error"]) for row in rows]
    axes.plot(*zip(*points, strict=True), "o-")
    for row, point in zip(rows, points, strict=True):
        axes.annotate(f"{row['max_active']:,} tokens", point, (5, 5), textcoords="offset points")
    axes.set(xlabel="CPU seconds for the whole command", ylabel="word error, %")
    axes.margins(0.2)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    return figure


def main(results: Path, model_dir: Path, *decodings: Path) -> None:
    model, rows = segjax.load_model(model_dir), []
    usual = default_max_active(model.language)
    for folder in decodings:
        flags, costs = measured(folder.with_name(folder.name + ".json"))
        metrics = json.loads((folder / "metrics.json").read_text())
        errors = {name: metrics[name] for name in ("word_error", "word_error_interval")}
        rows.append({"max_active": int(flags.get("max_active", usual)), **errors, **costs})
    rows.sort(key=lambda row: row["max_active"])
    figures = {"split": flags["split"], "decoding": rows}
    about = (
        f"The model has {model.num_states:,} tied states, a language weight of "
        f"{model.language.lm_weight:g} and a word penalty of {model.language.word_penalty:g}."
    )
    timing = decodings[0].with_name("train.json")
    if timing.exists() and Path((run := measured(timing))[0]["out"]) == model_dir:
        figures["training"] = costs = run[1]
        about += (
            f" Training it on `{run[0]['split']}` took {costs['cpu_seconds']:,} CPU seconds and "
            f"{costs['peak_gb']:.1f} GB."
        )
    cells = [
        (
            f"{row['max_active']:,}" + " (the default)" * (row["max_active"] == usual),
            "{:.1%} ({:.1%} to {:.1%})".format(row["word_error"], *row["word_error_interval"]),
            f"{row['cpu_seconds']:,}",
            f"{row['peak_gb']:.1f}",
        )
        for row in rows
    ]
    header = ("`--max_active`", "word error (95% interval)", "CPU seconds", "peak memory, GB")
    parts = (
        "# Mini LibriSpeech",
        f"`launch/librispeech.sh` decoded `{flags['split']}`: {metrics['utterances']:,} utterances "
        f"with {metrics['words']:,} words. {about}",
        table(header, cells),
        "![word error against decoding time](errors.png)",
        "Each time is of one whole `segjax decode`: features, the graph, compilation, all passes, "
        f"adaptation and confidences. It ran on one core ({processor()}) with JAX "
        f"{jax.__version__}.",
        "LibriSpeech is by Panayotov, Chen, Povey and Khudanpur, under CC BY 4.0.",
    )
    results.mkdir(parents=True, exist_ok=True)
    (results / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    write_json(results / "metrics.json", figures)
    plot(rows).savefig(results / "errors.png", dpi=110)
    print(table(header, cells))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
