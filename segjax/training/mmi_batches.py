"""MMI's excerpts, padded and stacked, in groups that each make one update."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block, Blocks, Frames
from segjax.batching.rows import Excerpt, refuse_oversized
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.family import Observation
from segjax.graphs.builder import Network
from segjax.model import acoustic
from segjax.model.model import Model
from segjax.training.alignments import stable_hash
from segjax.training.mmi_objective import Example
from segjax.trellis import stacking

UPDATES = 12  # in an epoch
_NODE_BYTES, _COMPONENT_BYTES = 32, 16  # that the gradient keeps in a frame
_CPU_FRAMES = 1 << 10


class Examples:
    """Utterances are grouped by name, so that an update is the same on any number of hosts."""

    def __init__(
        self,
        model: Model,
        speech: FeatureSet,
        excerpts: Sequence[Excerpt],
        denominator: Network,
        groups: int,
    ) -> None:
        self._excerpts: dict[int, list[Excerpt]] = {}
        for excerpt in excerpts:
            self._excerpts.setdefault(excerpt.utterance, []).append(excerpt)
        group = {
            index: stable_hash(speech.utterances[index].id) % groups for index in self._excerpts
        }
        self._blocks = [Blocks(speech, (i for i in group if group[i] == n)) for n in range(groups)]
        self._margins = acoustic.margins(model.density, model.parameters)
        self._rivals = len(denominator.graph.source)
        components = model.num_states * model.options.mixtures
        self._frame_bytes = (_NODE_BYTES * self._rivals + _COMPONENT_BYTES * components) * (
            1 + self._margins[1]
        )
        graphs = [excerpt.network.graph for excerpt in excerpts]
        self._nodes = max((len(graph.source) for graph in graphs), default=0)
        shapes = [layer.weight.shape for graph in graphs for layer in graph.junctions]
        self._layers = [tuple(np.max(shapes, 0))] if shapes else []

    def run(self, function: Callable[[Example], Any], group: int) -> Iterator[Any]:
        """The sum of function(batch) over each of the group's blocks."""
        return self._blocks[group].map(
            lambda x: devices.summed(map(function, self.batches(x))), "mmi"
        )

    def batches(self, block: Block) -> Iterator[Example]:
        """Excerpts of about one length go together."""
        by_length: dict[int, list[Excerpt]] = {}
        for excerpt in (excerpt for index in block.starts for excerpt in self._excerpts[index]):
            by_length.setdefault(max(devices.power_of_two(excerpt.length), 64), []).append(excerpt)
        room = min(
            devices.memory() // self._frame_bytes, _CPU_FRAMES if devices.is_cpu() else block.size
        )
        for size, excerpts in by_length.items():
            refuse_oversized(block, excerpts, self._rivals, _NODE_BYTES * (1 + self._margins[1]))
            count = max(room // size, 1)
            for top in range(0, len(excerpts), count):
                own = excerpts[top : top + count]
                own += [own[0]._replace(stop=own[0].first)] * (count - len(own))
                starts, lengths = np.array(
                    [(block.starts[e.utterance] + e.first, e.length) for e in own]
                ).T
                graphs = (
                    stacking.pad_graph(e.network.graph, self._nodes, self._layers) for e in own
                )
                numerators = jax.tree.map(lambda *rows: np.stack(rows), *graphs)
                yield Example(
                    gather_step(size, self._margins, block.frames, starts), lengths, numerators
                )


@jax.jit(static_argnums=(0, 1))
def gather_step(
    size: int, margins: tuple[int, int, int], frames: Frames, starts: Array
) -> Observation:
    """B stretches of `size` frames from `starts` [B] on, with the family's context."""
    steps = jnp.arange(-margins[0], size + margins[2])
    return jax.vmap(lambda start: frames.observe(frames.within(start, start + steps)))(starts)
