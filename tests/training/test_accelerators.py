"""No accelerator is needed to run its way of batching, or to lower a program for one."""

import functools
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import segjax
from segjax.batching import devices
from segjax.emissions import FAMILIES, network
from segjax.emissions.boundaries import KINDS
from segjax.features.pipeline import block_features
from segjax.features.settings import FrontEnd
from segjax.search.forced import transcript_cuts
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions
from tests import toy
from tests.training.test_em import assert_close, expectations


def faults(function, *arguments):
    found = set()
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        checks = {
            "host callback": re.search(r"custom_call @\w*callback", text),
            "float64": re.search(r"[<x](f64|complex<f64)", text),
            "no product to inspect": not products,
            "low precision": any("HIGHEST, HIGHEST" not in product for product in products),
        }
        found |= {name for name, present in checks.items() if present}
    return found


def test_the_inspection_sees_faults():
    x = np.ones((3, 3), "f")
    assert faults(lambda x: x @ x, x) == {"low precision"}
    with jax.enable_x64():
        assert faults(lambda x: x.astype("d"), x) == {"float64", "no product to inspect"}
    with pytest.raises((NotImplementedError, ValueError)):  # export itself refuses a callback
        faults(lambda x: jax.pure_callback(np.sin, x, x), x)


@pytest.fixture
def steps(monkeypatch):
    """Work is batched as for an accelerator, and each compiled step's first call is noted."""
    calls = {}

    def noting(name, step, *arguments, **more):
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
            calls.setdefault(name, functools.partial(step, *arguments, **more))
        return step(*arguments, **more)

    def start():
        monkeypatch.setattr(devices, "is_cpu", lambda: False)
        for module in [m for name, m in sys.modules.items() if name.startswith("segjax.")]:
            for name, step in list(vars(module).items()):
                if name.endswith("_step") and hasattr(step, "clear_cache"):
                    compiled.append(step)
                    step.clear_cache()  # what was traced for a CPU takes rows in turn
                    monkeypatch.setattr(module, name, functools.partial(noting, name, step))
        return calls

    compiled = []
    yield start
    for step in compiled:
        step.clear_cache()


def assert_clean(calls, *names):
    assert set(names) <= set(calls)
    assert not faults(lambda: [jax.tree.leaves(call()) for call in calls.values()])


def test_alignment_keeps_full_precision_on_an_accelerator(steps):
    # A boundary's variance is a small difference of two large sums.
    def results():
        aligned = segjax.align(toy.model("gmm"), toy.unseen()).values()
        return [[w[1:] for w in a.words] for a in aligned]

    expected, calls = results(), steps()
    assert_close(results(), expected, 2e-3)
    assert_clean(calls, "boundary_step")


@pytest.mark.parametrize(
    ("family", "options"),
    [
        *((name, {}) for name in FAMILIES if name != "tdnn"),
        ("gmm", {"durations": "gamma", "segment_scores": KINDS}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_family_gives_the_same_results_in_an_accelerators_batches(family, options, steps):
    model, corpus = toy.model(family, **options), toy.unseen()

    def results():
        speech = model_features(model, corpus.utterances, DecoderOptions())
        sums = expectations(model, speech, transcript_cuts(speech, model.inventory))
        return sums, [h.score for h in segjax.decode(model, corpus).hypotheses.values()]

    expected, calls = results(), steps()
    assert_close(results(), expected, 2e-3)
    assert_clean(calls, "follow_step", "posterior_step", "accumulate_step", "viterbi_step")


@pytest.mark.slow
def test_a_network_trains_and_searches_in_an_accelerators_batches_and_in_bfloat16(
    steps, monkeypatch
):
    def results(model):
        found = segjax.decode(model, toy.unseen()).hypotheses.values()
        return [h.words for h in found], [h.score for h in found]

    (words, scores), calls = results(toy.model("tdnn")), steps()
    assert results(toy.model("tdnn")) == (words, pytest.approx(scores, rel=1e-4))
    monkeypatch.setattr(network, "_precision", lambda: jax.numpy.bfloat16)
    model = segjax.train(toy.corpus(), model="tdnn", **{**toy.QUICK, **toy.NETWORK, "width": 18})
    assert segjax.decode(model, toy.unseen()).metrics["word_error"] < 0.1
    assert faults(lambda: [calls[name]() for name in ("encode_step", "loss_step")]) == {
        "low precision"
    }


@pytest.mark.slow
def test_the_whole_recipe_and_every_task_run_in_an_accelerators_batches(steps):
    from tests.training import test_tied_recipes as tied

    def results():
        found = segjax.decode(tied.model("sat"), tied.unseen(), nbest=2).hypotheses.values()
        aligned = segjax.align(tied.model("sat"), tied.unseen()).values()
        return [[x[1] for x in h.nbest] for h in found], [[w[1:] for w in a.words] for a in aligned]

    expected, calls = results(), steps()
    assert_close(results(), expected, 2e-3)
    small = {**tied.QUICK, "mixtures": 1, "objective": "mmi", "mmi_epochs": 1}
    long = tied.corpus(range(3), words=12, sentences=10)
    assert tied.errors(segjax.train(long, recipe="sat", **small)) < 0.1
    assert_clean(
        calls, "tokens_step", "lattice_step", "fit_step", "fmllr_step", "lda_step", "loss_step"
    )


@pytest.mark.slow
def test_the_benchmark_trains_aligns_and_decodes_with_no_audio_library():
    script = (
        "import runpy, sys; sys.modules.update(soundfile=None, soxr=None, av=None);"
        "runpy.run_module('tests.benchmarks.accelerator', run_name='__main__')"
    )
    line = [
        sys.executable,
        "-c",
        script,
        "--hours=0.04",
        "--words=30",
        "--epochs=1",
        "--compilation_cache=",
    ]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    assert "1 × cpu" in printed and re.search(
        r"train: sat .*decode, again.*train: lattice-free MMI.*decode, again", printed, re.S
    )


@pytest.mark.parametrize("kind", ["mfcc", "lpcc", "plp"])
def test_the_front_end_lowers_cleanly(kind):
    step = functools.partial(block_features, front_end=FrontEnd(kind, 8000))
    assert not faults(step, np.ones((16, 200), "f"), np.zeros(16, "i"), np.full(16, 15, "i"))
