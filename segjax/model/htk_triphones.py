"""Tied triphones as HTK names them, to and from a context tree."""

import itertools
import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from segjax.errors import InputError, abridged
from segjax.formats.hmmlist import Triphone
from segjax.graphs.inventory import SILENCE, Inventory, Unit
from segjax.graphs.tabulated import tree_from_tables
from segjax.graphs.tree import BEGINNING, END, SINGLE, ContextTree, word_positions

logger = logging.getLogger(__name__)

_SUFFIXES = ("_B", "_I", "_E", "_S")  # by position in the word


def triphones_of(prons: Iterable[Sequence[str]], silence: str, cross_word: bool) -> set[Triphone]:
    """Returns all that some sequence of these pronunciations needs.

    Silence itself takes no context.
    """
    prons = set(map(tuple, prons))
    outer: list[set[str | None]] = [
        {silence, *(pron[end] for pron in prons)} if cross_word else {None} for end in (-1, 0)
    ]
    inner = {
        (pron[max(i - 1, 0) : i], phone, pron[i + 1 : i + 2])
        for pron in prons
        for i, phone in enumerate(pron)
        if phone != silence
    }
    return {
        Triphone(left, phone, right)
        for lefts, phone, rights in inner
        for left, right in itertools.product(lefts or outer[0], rights or outer[1])
    }


class Spelling:
    """HTK's names for a model's phones.

    HTK knows no word positions. So a phone whose tree asks about them becomes up to four phones,
    such as AH_B at the beginning of a word.
    """

    def __init__(self, inventory: Inventory, silence: str) -> None:
        self.inventory, self.silence = inventory, silence
        self.placed = set() if inventory.tree is None else _placed_units(inventory, inventory.tree)
        self.meanings = {
            self.name(unit, position): (unit, position)
            for unit in inventory.units
            for position in range(len(_SUFFIXES))
        }
        if len(self.meanings) != len(inventory.units) + 3 * len(self.placed):
            raise InputError("hmmdefs cannot hold a phone that is named like another's position")

    def name(self, unit: str, position: int) -> str:
        if unit == SILENCE:
            return self.silence
        return unit + _SUFFIXES[position] * (unit in self.placed)

    def spell(self, pron: Sequence[str]) -> tuple[str, ...]:
        return tuple(map(self.name, pron, word_positions(len(pron))))


def _placed_units(inventory: Inventory, tree: ContextTree) -> set[str]:
    grid = np.ix_(range(len(tree.root)), range(len(tree.root)), range(len(_SUFFIXES)))
    placed = set()
    for index, (name, unit) in zip(range(len(tree.root)), inventory.units.items(), strict=False):
        tables = (tree.states(index, place, *grid) for place in range(len(unit.states)))
        if name != SILENCE and any(np.ptp(table, axis=-1).any() for table in tables):
            placed.add(name)
    return placed


def logical_units(spelling: Spelling, tree: ContextTree) -> dict[str, Unit]:
    """Returns each cross-word triphone by name: all there are, or with word positions the
    lexicon's.
    """
    inventory, silence, meanings = spelling.inventory, spelling.silence, spelling.meanings
    if marked := [name for name in meanings if {"-", "+"} & set(name)]:
        raise InputError(f"HTK's triphones cannot hold a phone with - or +: {abridged(marked)}")
    prons = [spelling.spell(pron) for prons in inventory.lexicon.values() for pron in prons]
    needed = triphones_of(prons if spelling.placed else zip(meanings), silence, cross_word=True)

    def index(name: str | None) -> int:
        found = inventory.unit_ids[meanings[name or silence][0]]
        return found if found < len(tree.root) else inventory.unit_ids[SILENCE]

    units = {silence: inventory.units[SILENCE]}
    for phone, group in itertools.groupby(sorted(needed, key=_by_phone), lambda t: t.phone):
        (name, position), triphones = meanings[phone], list(group)
        own = inventory.units[name]
        if inventory.unit_ids[name] >= len(tree.root):  # added after the tree was grown
            units[phone] = own
            continue
        left, right = np.array([(index(t.left), index(t.right)) for t in triphones]).T[..., None]
        states = tree.states(index(phone), range(len(own.states)), left, right, position)
        for triphone, row in zip(triphones, states.tolist(), strict=True):
            units[triphone.name] = own._replace(states=tuple(row))
    return units


def _by_phone(triphone: Triphone) -> tuple[str, str]:
    return triphone.phone, triphone.name


def detect_contexts(
    names: Collection[str], phones: Collection[str] | None, silence: str, listed: bool
) -> str:
    """Returns what contexts the models have for a lexicon of these phones.

    listed: by an hmmlist.
    """
    triphones = [t for t in map(Triphone.named, names) if t.left or t.right]
    spelled = {p for p in phones or () if Triphone.named(p).phone != p}
    if spelled & set(names):  # the lexicon chooses its own triphones
        contexts, needs_list = "none", not spelled <= set(names)
    else:
        needs_list = any(t.phone in phones if phones else t.left and t.right for t in triphones)
        crosses = any(silence in (t.left, t.right) for t in triphones)
        contexts = "none" if not needs_list else "cross_word" if crosses else "word_internal"
    if needs_list and not listed:
        raise InputError(
            f"hmmdefs: holds triphones, such as {triphones[0].name}, and only their list says "
            "which stands for which: give it as --hmmlist. If these are plain names, pass "
            "--contexts=none"
        )
    return contexts


def tie(
    physical: Mapping[str, str], unit_of: Callable[[str], Unit], silence: str, cross_word: bool
) -> tuple[dict[str, Unit], ContextTree]:
    """Returns the phones between silences, and a tree that picks the models that HVite would.

    physical: the model of each logical triphone. unit_of: the unit of a physical model.
    """
    by_phone: dict[str, dict[Triphone, str]] = {}
    for name, model in physical.items():
        triphone = Triphone.named(name)
        by_phone.setdefault(triphone.phone, {})[triphone] = model
    if silence not in by_phone:
        raise InputError(f"triphones need a model of silence, and none is named {silence}")
    if len(set(by_phone[silence].values())) > 1:
        raise InputError(f"{silence} depends on its context, which is not supported")
    by_phone[silence] = {Triphone(None, silence, None): next(iter(by_phone[silence].values()))}
    ids: dict[str | None, int] = {name: i for i, name in enumerate([*by_phone, None])}
    neighbours = {
        side for listed in by_phone.values() for t in listed for side in (t.left, t.right)
    }
    contexts, sides = _contexts([p in neighbours for p in by_phone], cross_word)

    tables, shapes = [], []
    for phone, listed in by_phone.items():
        models = {model: row for row, model in enumerate(dict.fromkeys(listed.values()))}
        units = [unit_of(model) for model in models]
        _refuse_other_arcs(phone, list(models), units)
        # HVite falls back on the monophone, if there is one.
        monophone = listed.get(Triphone(None, phone, None))
        table = np.full((len(ids), len(ids)), -1 if monophone is None else models[monophone])
        for (left, _, right), model in listed.items():
            if left in ids and right in ids:
                table[ids[left], ids[right]] = models[model]
        rows = table[sides]
        if (rows < 0).all():
            raise InputError(f"no triphone of {phone} has neighbours that the list defines")
        tables.append((contexts[rows >= 0], np.array([u.states for u in units])[rows[rows >= 0]]))
        shapes.append(units[0])
    tree, edge = tree_from_tables(tables), ids[silence]
    alone = {}
    for index, (phone, shape) in enumerate(zip(by_phone, shapes, strict=True)):
        states = tree.states(index, range(len(shape.states)), edge, edge, SINGLE)
        alone[phone] = shape._replace(states=tuple(states.tolist()))
    return alone, tree


def _contexts(
    is_context: Sequence[bool], cross_word: bool
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Returns every context [N, 3], and the two neighbours [N] that HTK names in it; U for none.

    is_context: [U] whether each phone is ever a context.
    Across words, the position makes no difference.
    """
    count = len(is_context)
    left, right, position = np.indices((count, count, 1 if cross_word else 4)).reshape(3, -1)
    before, after = (np.where(np.array(is_context)[side], side, count) for side in (left, right))
    if not cross_word:
        before[np.isin(position, (BEGINNING, SINGLE))] = count
        after[np.isin(position, (END, SINGLE))] = count
    return np.stack([left, right, position], 1), (before, after)


def _refuse_other_arcs(phone: str, names: Sequence[str], units: Sequence[Unit]) -> None:
    for name, unit in zip(names, units, strict=True):
        alike = len(unit.states) == len(units[0].states) and len(unit.arcs) == len(units[0].arcs)
        if not (alike and np.allclose(unit.arcs, units[0].arcs, rtol=0, atol=0.01)):
            raise InputError(
                f"models {names[0]} and {name} differ in their states or skips, which the "
                f"triphones of {phone} must share; tie their transitions with HHEd's TI"
            )


def warn_of_unlisted(
    prons: Iterable[Sequence[str]], names: Collection[str], silence: str, cross_word: bool
) -> None:
    triphones = [t for t in map(Triphone.named, names) if t.left or t.right]
    dependent = {t.phone for t in triphones}
    neighbours = {side for t in triphones for side in (t.left, t.right)}
    needed = {
        Triphone(
            left if left in neighbours else None, phone, right if right in neighbours else None
        ).name
        for left, phone, right in triphones_of(prons, silence, cross_word)
        if phone in dependent
    }
    if unlisted := sorted(needed.difference(names)):
        logger.warning(
            "the lexicon needs %d triphones that the list lacks, which get the monophone or the "
            "states of other contexts: %s",
            len(unlisted),
            abridged(unlisted),
        )
