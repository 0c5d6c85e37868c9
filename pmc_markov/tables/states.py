"""State labels, arrows and the graph that they form.

A label is the text that names a state, a group or a column. An arrow is a possible transition,
written "source -> target".
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from pmc_markov.core.errors import DataWarning, ModelError, suggestion, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Arrows

_SHORT = 2  # letters in a state's name
_WHOLE = re.compile(r"([+-]?\d+)\.0*")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def label(value: Any) -> str:
    """Return a value as a label: trimmed text, in which accents have one form.

    A whole number loses its decimals, so that 1, 1.0 and " 1" are one state.
    """
    text = unicodedata.normalize("NFC", str(value).strip())
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(text: str) -> str:
    """Return a label without its letter case, spaces or underscores, for loose comparison."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold())


def _slips(word: str) -> list[str]:
    """Return a word with two letters swapped, or an inner one left out, in each possible way."""
    if not word.isalpha() or len(word) <= _SHORT + 1:
        return []
    swapped = [word[:k] + word[k : k + 2][::-1] + word[k + 2 :] for k in range(len(word) - 1)]
    # Roman numerals differ by an i, and abbreviations by any letter.
    inner = [k for k in range(1, len(word) - 1) if word[k] != "i" and len(word) > _SHORT + 2]
    return swapped + [word[:k] + word[k + 1 :] for k in inner]


def _warn_of_slips(states: list[str]) -> None:
    """Warn of two states that differ only in case or spacing, or by a slip in typing.

    Genotypes are meant to, so short names are spared, and so are three or more that look alike.
    """
    alike = Counter(map(folded, states))
    suspects = [x for x in states if len(x) > _SHORT and alike[folded(x)] <= 2]
    for one, other in itertools.combinations(suspects, 2):
        short, long = sorted([folded(one), folded(other)], key=len)
        if short == long or short in _slips(long):
            warn(
                f"The arrows name both {one!r} and {other!r}, which count as two states. If they "
                "are one, spell them alike.",
                DataWarning,
            )


def matches(name: Hashable, known: Iterable[str]) -> list[str]:
    """Return the `known` labels that `name` may mean.

    These are the exact matches; failing that, the labels that differ only in letter case, spaces or
    underscores; and failing that, the labels that are the same number, as "01" and "1" are.
    """
    name, options = label(name), list(known)
    if exact := [option for option in options if option == name]:
        return exact
    alike = [option for option in options if folded(str(option)) == folded(name)]
    return alike or [option for option in options if _value(str(option)) == _value(name)]


def _value(text: str) -> Decimal | str:
    """Return the exact number that a label spells, or the label itself if it spells none."""
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def respelled(names: Iterable[Hashable], known: Iterable[str]) -> list[str]:
    """Return `names` as labels, with each number spelled as it is in `known`.

    For example, 1001 becomes "01001", provided that no other label on either side is that number.
    """
    given, options = [label(name) for name in names], list(known)
    in_given, in_known = (Counter(map(_value, set(side))) for side in (given, options))
    spelling = {_value(option): option for option in options}
    found = {x: spelling[v] for x in set(given) if in_given[v := _value(x)] == in_known[v] == 1}
    return [found.get(name, name) for name in given]


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Sort labels by value if all of them are numbers, and otherwise keep their order."""
    given = list(labels)
    numbered = all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in given)
    return sorted(given, key=float) if numbered else given


def split_arrow(arrow: Hashable, open_ends: bool = False) -> tuple[str, str]:
    """Return the two labels in "source -> target". With `open_ends`, one of them may be empty."""
    ends = [label(end) for end in arrow.split("->")] if isinstance(arrow, str) else []
    if len(ends) != 2 or not (any(ends) if open_ends else all(ends)):
        raise ModelError(f"{arrow!r} is not an arrow. Write it like 'well -> ill'.")
    return ends[0], ends[1]


def arrow_name(arrow: Hashable, open_ends: bool = False) -> str:
    """The standard spelling of an arrow."""
    return " -> ".join(split_arrow(arrow, open_ends)).strip()


def as_list(value: Any) -> list[Any]:
    """Return None as an empty list, a single value as a list of one, and a collection as a list."""
    if value is None:
        return []
    if isinstance(value, range):
        check_limit("entries in a list", len(value))
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def state_index(state: Hashable, states: Iterable[str], where: str, exact: bool = False) -> int:
    """Return the position of `state` in `states`, or raise an error that says `where` it was named.

    A state that is also a name in expressions must be spelled exactly, which `exact` demands.
    """
    known = list(states)
    found = matches(state, known)
    if len(found) != 1 or (exact and found != [label(state)]):
        raise ModelError(
            f"{where} names the state {label(state)!r}, which the model lacks. "
            + suggestion(label(state), known)
        )
    return known.index(found[0])


def reachable(adjacent: Array) -> Array:
    """Return which states lead to which, given a (states, states) matrix of the direct moves.

    Entry [i, j] is True if any number of moves leads from i to j. Every state leads to itself.
    """
    reach = adjacent.astype(bool) | np.eye(len(adjacent), dtype=bool)
    for _ in range(len(adjacent).bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    return reach


@dataclass(frozen=True)
class Graph:
    """A model's states and arrows.

    `ends` has the shape (arrows, 2), and holds the positions in `states` of each arrow's source and
    target.
    """

    states: tuple[str, ...]
    ends: Array

    @classmethod
    def from_arrows(cls, arrows: Arrows, states: Iterable[str] | None = None) -> Self:
        """Build a graph from arrows such as "well -> ill".

        Unless `states` is given, the states are those that the arrows name. Numbered states are
        sorted. Named ones keep their order of appearance, with the sources first.
        """
        pairs = [split_arrow(arrow) for arrow in as_list(arrows)]
        if states is None:
            if not pairs:
                raise ModelError("A model needs at least one arrow, such as 'well -> ill'.")
            states = sorted_labels(dict.fromkeys(pair[end] for end in (0, 1) for pair in pairs))
            check_limit("states", len(states))
            _warn_of_slips(states)
        known, seen = tuple(states), set()
        for source, target in pairs:
            if source == target:
                raise ModelError(f"'{source} -> {target}' goes nowhere. Staying needs no arrow.")
            if (source, target) in seen:
                raise ModelError(f"The arrow '{source} -> {target}' is given twice. Keep one.")
            seen.add((source, target))
        ends = [[state_index(s, known, repr(" -> ".join(pair))) for s in pair] for pair in pairs]
        return cls(known, np.array(ends, dtype=np.int64).reshape(-1, 2))

    @cached_property
    def arrows(self) -> list[str]:
        """The arrows' names."""
        return [f"{self.states[source]} -> {self.states[target]}" for source, target in self.ends]

    @cached_property
    def adjacent(self) -> Array:
        """A source by target matrix that is True where there is an arrow."""
        return self.matrix(np.ones(len(self.ends))) > 0

    @cached_property
    def absorbing(self) -> Array:
        """True for each state that no arrow leaves."""
        return self.adjacent.sum(axis=1) == 0

    @cached_property
    def depth(self) -> int:
        """The number of moves in the longest of the shortest paths from one state to another."""
        seen = np.eye(len(self.states), dtype=bool)
        moves = 0
        while ((further := seen | (seen @ self.adjacent)) != seen).any():
            seen, moves = further, moves + 1
        return moves

    def matrix(self, values: Array) -> Array:
        """Place values (..., arrows) in source by target matrices (..., states, states)."""
        n = len(self.states)
        matrix = np.zeros((*values.shape[:-1], n, n))
        matrix[..., self.ends[:, 0], self.ends[:, 1]] = values
        return matrix

    def generator(self, rates: Array) -> Array:
        """Return the generator matrices (..., states, states) of `rates`, shaped (..., arrows).

        The diagonal makes each row sum to zero.
        """
        matrix = self.matrix(rates)
        diagonal = np.arange(len(self.states))
        matrix[..., diagonal, diagonal] -= matrix.sum(axis=-1)
        return matrix
