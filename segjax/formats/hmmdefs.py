"""HTK model definitions in text form: one stream of diagonal Gaussian mixtures."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.files import write_atomically
from segjax.formats.htk_features import KINDS
from segjax.formats.htk_strings import escape
from segjax.formats.htk_tokens import Tokens

MOST_MEANS = 50_000_000  # values in all states; macros let a small file stand for many more

_CONTINUOUS_KINDS = "|".join(kind for kind in (*KINDS, "ANON") if kind != "DISCRETE")
_KIND = re.compile(f"<({_CONTINUOUS_KINDS})(_[ENDATCZK0])*>")
_SUM_TOLERANCE = 0.01  # probabilities are written with few digits


class HtkState(NamedTuple):
    weights: np.ndarray  # [M]
    means: np.ndarray  # [M, F]
    variances: np.ndarray  # [M, F]


class HtkModel(NamedTuple):
    states: tuple[int, ...]  # [N] indices into HtkModels.states; tied states share one
    transitions: np.ndarray  # [N+2, N+2] probabilities, with HTK's entry and exit states


class HtkModels(NamedTuple):
    kind: str  # such as MFCC_0_D_A
    vector_size: int
    states: Sequence[HtkState]
    models: Mapping[str, HtkModel]
    variance_floor: np.ndarray | None = None  # [F], the macro varFloor1


@dataclass
class _Definitions:
    """What the files have declared so far."""

    kind: str | None = None
    size: int | None = None
    means: int = 0
    macros: dict[tuple[str, str], Any] = field(default_factory=dict)  # by (type, name)


def read_hmmdefs(*paths: str | Path, encoding: str | None = None) -> HtkModels:
    """Reads files in order, as HTK's -H does: a macro must be defined before it is used.

    States are numbered as the models first use them. Tying below the state is expanded.
    """
    known = _Definitions()
    for path in paths:
        _read_file(Tokens(path, encoding), known, Path(path).name)
    files = ", ".join(map(str, paths))
    defined = {name: value for (macro, name), value in known.macros.items() if macro == "~h"}
    if not defined or known.size is None:
        raise InputError(f"{files}: no model (~h) is defined")
    if known.kind is None:
        raise InputError(f"{files}: no parameter kind, such as <MFCC_0_D_A>, is declared")
    # Tied states are the same object.
    states = {id(state): state for members, _ in defined.values() for state in members}
    index = {identity: n for n, identity in enumerate(states)}
    models = {
        name: HtkModel(tuple(index[id(state)] for state in members), transitions)
        for name, (members, transitions) in defined.items()
    }
    floor = known.macros.get(("~v", "varFloor1"))
    return HtkModels(known.kind, known.size, list(states.values()), models, floor)


def write_hmmdefs(path: str | Path, models: HtkModels) -> None:
    """Writes one self-contained file, in which states used more than once are ~s macros."""
    arrays = [array for state in models.states for array in state]
    arrays += [model.transitions for model in models.models.values()]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError(f"{path}: not written: the models hold values that are not finite")
    write_atomically(Path(path), "".join(f"{line}\n" for line in _lines(models)).encode())


def _read_file(tokens: Tokens, known: _Definitions, file_name: str) -> None:
    while macro := tokens.peek():
        if tokens.accept("~o"):
            _options(tokens, known)
            continue
        if macro == "<BEGINHMM>":  # a lone model is named after its file
            macro, name = "~h", file_name
        elif macro in _BODIES:
            tokens.expect(macro)
            name = tokens.name()
        else:
            raise tokens.unexpected("a macro, such as ~h")
        if (macro, name) in known.macros:
            raise tokens.error(f"{macro} {name[:60]!r} is defined twice")
        known.macros[macro, name] = _BODIES[macro](tokens, known)


def _part(macro: str, tokens: Tokens, known: _Definitions) -> Any:
    """Returns a part of a model, written out in place or named by a macro."""
    if not tokens.accept(macro):
        return _BODIES[macro](tokens, known)
    name = tokens.name()
    if (macro, name) not in known.macros:
        raise tokens.error(
            f"{macro} {name[:60]!r} is not defined; give the file that defines it first"
        )
    return known.macros[macro, name]


def _options(tokens: Tokens, known: _Definitions) -> None:
    while True:
        if tokens.accept("<STREAMINFO>"):
            _one_stream(tokens)
            _vector_size(tokens, known)
        elif tokens.accept("<VECSIZE>"):
            _vector_size(tokens, known)
        elif tokens.accept("<HMMSETID>"):
            tokens.name()
        elif _KIND.fullmatch(keyword := tokens.peek()):
            tokens.expect(keyword)
            kind = keyword[1:-1]
            known.kind = known.kind or kind
            if set(kind.split("_")) != set(known.kind.split("_")):
                raise tokens.error(f"the parameter kind is {kind} here, but {known.kind} before")
        elif not (tokens.accept("<DIAGC>") or tokens.accept("<NULLD>")):
            return


def _one_stream(tokens: Tokens) -> None:
    if tokens.count() != 1:
        raise tokens.error("several streams are not supported")


def _vector_size(tokens: Tokens, known: _Definitions) -> int:
    size = tokens.count()
    if size == 0 or known.size not in (None, size):
        raise tokens.error(f"the vector size is {size}, not {known.size or '1 or more'}")
    known.size = size
    return size


def _model(tokens: Tokens, known: _Definitions) -> tuple[list[HtkState], np.ndarray]:
    tokens.expect("<BEGINHMM>")
    _options(tokens, known)
    tokens.expect("<NUMSTATES>")
    count = tokens.count()
    _options(tokens, known)
    states = {}
    while tokens.accept("<STATE>"):
        number = tokens.count()
        if not 1 < number < count or number in states:
            raise tokens.error(f"<STATE> {number} is repeated, or not from 2 to {count - 1}")
        states[number] = _part("~s", tokens, known)
    transitions = _part("~t", tokens, known)
    tokens.expect("<ENDHMM>")
    if not count == len(states) + 2 == len(transitions):
        raise tokens.error(
            f"<NUMSTATES> is {count}, but the model has {len(states)} emitting states "
            f"and transitions for {len(transitions)}"
        )
    return [states[number] for number in sorted(states)], transitions


def _state(tokens: Tokens, known: _Definitions) -> HtkState:
    count = tokens.count() if tokens.accept("<NUMMIXES>") else 1
    if tokens.accept("<SWEIGHTS>"):
        _one_stream(tokens)
        if tokens.numbers(1)[0] != 1:
            raise tokens.error("stream weights (<SWEIGHTS>) other than 1 are not supported")
    if tokens.accept("<STREAM>"):
        _one_stream(tokens)
    components = {}  # HTK leaves out those whose weight has vanished
    while tokens.accept("<MIXTURE>"):
        number = tokens.count()
        if not 1 <= number <= count or number in components:
            raise tokens.error(f"<MIXTURE> {number} is repeated, or not from 1 to {count}")
        components[number] = (tokens.numbers(1)[0], *_part("~m", tokens, known))
    if not components:
        if count != 1:
            raise tokens.unexpected("<MIXTURE>")
        components[1] = (1.0, *_part("~m", tokens, known))
    weights, means, variances = zip(*(components[n] for n in sorted(components)), strict=True)
    known.means += sum(map(len, means))
    if known.means > MOST_MEANS:
        raise tokens.error(f"the models hold more than {MOST_MEANS:,} mean values")
    _check_probabilities(np.array(weights), "the mixture weights", tokens)
    return HtkState(np.array(weights), np.array(means), np.array(variances))


def _gaussian(tokens: Tokens, known: _Definitions) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = _part("~u", tokens, known), _part("~v", tokens, known)
    if tokens.accept("<GCONST>"):
        tokens.numbers(1)  # it follows from the variances
    return mean, variance


def _mean(tokens: Tokens, known: _Definitions) -> np.ndarray:
    tokens.expect("<MEAN>")
    return tokens.numbers(_vector_size(tokens, known))


def _variance(tokens: Tokens, known: _Definitions) -> np.ndarray:
    tokens.expect("<VARIANCE>")
    variance = tokens.numbers(_vector_size(tokens, known))
    if variance.min() <= 0:
        raise tokens.error("a variance is not above 0")
    return variance


def _transitions(tokens: Tokens, known: _Definitions) -> np.ndarray:
    tokens.expect("<TRANSP>")
    size = tokens.count()
    if size < 3:
        raise tokens.error("a model needs at least 3 states, with its entry and exit")
    matrix = tokens.numbers(size * size).reshape(size, size)
    for number, row in enumerate(matrix[:-1], 1):
        _check_probabilities(row, f"the transitions from state {number}", tokens)
    if matrix[:, 0].any():
        raise tokens.error("a transition leads back to the entry state")
    matrix[-1] = 0  # HTK never reads this row, and some prototypes end it with a 1
    return matrix


def _check_probabilities(values: np.ndarray, what: str, tokens: Tokens) -> None:
    if values.min() < 0 or abs(sum(values.tolist()) - 1) > _SUM_TOLERANCE:
        raise tokens.error(f"{what} are not probabilities that sum to 1")


_BODIES: Mapping[str, Callable[[Tokens, _Definitions], Any]] = {
    "~h": _model,
    "~s": _state,
    "~m": _gaussian,
    "~u": _mean,
    "~v": _variance,
    "~t": _transitions,
}


def _lines(models: HtkModels) -> Iterator[str]:
    size = models.vector_size
    yield from ("~o", f"<STREAMINFO> 1 {size}", f"<VECSIZE> {size}<NULLD><{models.kind}><DIAGC>")
    if models.variance_floor is not None:
        yield from ('~v "varFloor1"', f"<VARIANCE> {size}", _row(models.variance_floor))
    uses = Counter(state for model in models.models.values() for state in model.states)
    tied = {state: f'~s "state{state}"' for state in sorted(uses) if uses[state] > 1}
    for state, macro in tied.items():
        yield from (macro, *_state_lines(models.states[state]))
    for name, model in models.models.items():
        count = len(model.states) + 2
        yield from (f'~h "{escape(name)}"', "<BEGINHMM>", f"<NUMSTATES> {count}")
        for number, state in enumerate(model.states, 2):
            yield f"<STATE> {number}"
            yield from [tied[state]] if state in tied else _state_lines(models.states[state])
        yield from (f"<TRANSP> {count}", *map(_row, model.transitions), "<ENDHMM>")


def _state_lines(state: HtkState) -> Iterator[str]:
    mixed = len(state.weights) > 1
    if mixed:
        yield f"<NUMMIXES> {len(state.weights)}"
    for number, (weight, mean, variance) in enumerate(zip(*state, strict=True), 1):
        if mixed:
            yield f"<MIXTURE> {number} {weight!s}"
        yield from (f"<MEAN> {len(mean)}", _row(mean), f"<VARIANCE> {len(mean)}", _row(variance))
        yield f"<GCONST> {np.log(2 * math.pi * variance).sum():e}"


def _row(values: np.ndarray) -> str:
    return "".join(f" {value!s}" for value in np.asarray(values))  # str keeps every digit
