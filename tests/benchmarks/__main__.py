"""Runs each benchmark in a process of its own, and prints one line of JSON for it."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

from absl import app, flags

NAMES = flags.DEFINE_list("only", None, "The benchmarks to run. Default: all.")
SPHINX = flags.DEFINE_string(
    "sphinx_dir", None, "SphinxTrain's folder of AN4 monophones with 8 Gaussians."
)
CORES = flags.DEFINE_list("cores", ["0"], "The cores that segjax and its peer both get.")
INSIDE = flags.DEFINE_bool("inside", False, "Run the one benchmark in this process.")


def main(argv):
    if len(argv) != 2:
        raise app.UsageError("give the folder of corpora")
    os.sched_setaffinity(0, map(int, CORES.value))
    from tests.benchmarks import limits, peers

    cases = {case.__name__: case for case in (*peers.CASES, *limits.CASES)}
    for name in NAMES.value or cases:
        if not INSIDE.value:
            subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "tests.benchmarks",
                    *sys.argv[1:],
                    f"--only={name}",
                    "--inside",
                ],
                check=True,
            )
        elif "sphinx" in name and not SPHINX.value:
            print(f"{name}: skipped without --sphinx_dir", file=sys.stderr)
        else:
            figures = cases[name](Path(SPHINX.value if "sphinx" in name else argv[1]).resolve())
            figures["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            rounded = json.loads(
                json.dumps(figures), parse_float=lambda x: float(f"{float(x):.3g}")
            )
            print(name, json.dumps(rounded), flush=True)


app.run(main)
