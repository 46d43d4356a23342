"""No accelerator is needed to lower a program for one, and to read what it would run."""

import functools
import re

import jax
import numpy as np
import pytest

from segjax.batching.batches import Batches, batch_cost
from segjax.corpus.feature_set import read_features
from segjax.decoding import search
from segjax.decoding.forced import transcript_excerpts
from segjax.decoding.setup import whole_utterances
from segjax.emissions import FAMILIES
from segjax.emissions.boundaries import KINDS
from segjax.features.pipeline import block_features
from segjax.features.settings import FrontEnd
from segjax.graphs import networks, padding
from segjax.training import em, mmi
from tests import toy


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


@pytest.mark.parametrize(
    ("family", "options"),
    [*((name, {}) for name in FAMILIES), ("gmm", {"durations": "gamma", "segment_scores": KINDS})],
    ids=str,
)
def test_every_step_lowers_cleanly_for_gpu_and_tpu(family, options):
    model = toy.model(family, **options)
    density, parameters, words = model.density, model.parameters, model.language.vocabulary
    speech = read_features(
        toy.unseen().utterances, model.front_end, list(model.condition_ranges), "given", None
    )
    loop = networks.loop_network(model.inventory, words, model.language.ngram.bigram_table(words))
    forced, free = (
        Batches(speech, excerpts, batch_cost(parameters))._batch(0)
        for excerpts in (
            transcript_excerpts(speech, model.inventory),
            whole_utterances(speech, loop),
        )
    )

    def iteration(method):
        return em.maximisation_step(
            density, parameters, em.expectations(density, method, parameters, forced)[1]
        )

    methods = ["baum_welch", "viterbi"] + ["partition"] * (parameters.timing.log_duration is None)
    steps = [functools.partial(iteration, method) for method in methods]
    steps.append(lambda: search.search_step(density, None, False, parameters, forced))
    steps.append(lambda: search.search_step(density, None, True, parameters, free))
    if density.family.estimation.apply_step:
        zero = jax.tree.map(lambda x: np.zeros(x.shape, "f"), parameters.emission)
        steps.append(
            lambda: mmi.gradient_step(
                density, parameters, zero, 0.1, padding.unpadded(loop), forced
            )
        )
    assert not faults(lambda: [jax.tree.leaves(step()) for step in steps])


@pytest.mark.parametrize("kind", ["mfcc", "lpcc", "plp"])
def test_the_front_end_lowers_cleanly(kind):
    step = functools.partial(block_features, front_end=FrontEnd(kind, 8000))
    assert not faults(step, np.ones((16, 200), "f"), np.zeros(16, "i"), np.full(16, 15, "i"))
