"""The table, the plot and the run.json of `launch/librispeech.sh`.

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
from segjax.experiments import pruning, runs
from segjax.experiments.report import table
from segjax.files import write_json
from segjax.recognition.loops import default_max_active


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


def write_record(results: Path, training: dict[str, str], test: str, rows: list[dict]) -> None:
    """The commands as the `pruning` study, so that `segjax check` can repeat them."""
    flags = {
        "experiment": "pruning",
        **{name: training[name] for name in ("recipe", "split", "lexicon", "ngram")},
        "test_split": test,
        "token_limits": [str(row["max_active"]) for row in rows],
    }
    study, _, data = runs.prepare(flags, runs.Places(training["corpus"]))
    study.options_for()  # notes today's defaults
    runs.write_record(results, flags, study, data)


def main(results: Path, model_dir: Path, *decodings: Path) -> None:
    model, rows = segjax.load_model(model_dir), []
    usual = default_max_active(model.language)
    for folder in decodings:
        flags, costs = measured(folder.with_name(folder.name + ".json"))
        metrics = json.loads((folder / "metrics.json").read_text())
        rows.append(pruning.figures(int(flags.get("max_active", usual)), metrics) | costs)
    rows.sort(key=lambda row: row["max_active"])
    results.mkdir(parents=True, exist_ok=True)
    (results / "run.json").unlink(missing_ok=True)  # a model from elsewhere cannot be made again
    about = (
        f"The model has {model.num_states:,} tied states, a language weight of "
        f"{model.language.lm_weight:g} and a word penalty of {model.language.word_penalty:g}."
    )
    timing = decodings[0].with_name("train.json")
    if timing.exists() and Path((run := measured(timing))[0]["out"]) == model_dir:
        training, costs = run
        write_record(results, training, flags["split"], rows)
        about += (
            f" Training it on `{training['split']}` took {costs['cpu_seconds']:,} CPU seconds and "
            f"{costs['peak_gb']:.1f} GB."
        )
    cells = [
        (
            f"{row['max_active']:,}" + " (the default)" * (row["max_active"] == usual),
            pruning.error_cell(row),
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
    (results / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    repeatable = [pruning.figures(row["max_active"], row) for row in rows]
    write_json(results / "metrics.json", {"decoding": repeatable})
    plot(rows).savefig(results / "errors.png", dpi=110)
    print(table(header, cells))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
