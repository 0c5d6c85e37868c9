"""State labels, arrows and the graph that they form."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array

_WHOLE = re.compile(r"([+-]?\d+)\.0*")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def label(value: Any) -> str:
    """A label as trimmed text, so that 1, 1.0 and " 1" are one state, and accents have one form."""
    text = unicodedata.normalize("NFC", str(value).strip())
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(text: str) -> str:
    """A label without its letter case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold())


def matches(name: Any, known: Iterable[str]) -> list[str]:
    """The known labels that `name` may mean: itself, else those that fold alike or are equal."""
    name, options = label(name), list(known)
    if exact := [option for option in options if option == name]:
        return exact
    alike = [option for option in options if folded(str(option)) == folded(name)]
    return alike or [option for option in options if _value(str(option)) == _value(name)]


def _value(text: str) -> Decimal | str:
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def respelled(names: Iterable[Any], known: Iterable[str]) -> list[str]:
    """Labels as `known` spells them: 1001 is "01001", if no other on either side is that number."""
    given, options = [label(name) for name in names], list(known)
    mine, theirs = (Counter(map(_value, set(side))) for side in (given, options))
    spelling = {_value(option): option for option in options}
    found = {x: spelling[v] for x in set(given) if mine[v := _value(x)] == theirs[v] == 1}
    return [found.get(name, name) for name in given]


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Numbered labels in their order, and named ones as they come."""
    given = list(labels)
    numbered = all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in given)
    return sorted(given, key=float) if numbered else given


def split_arrow(arrow: Any, open_ends: bool = False) -> tuple[str, str]:
    """The labels in "source -> target". With `open_ends`, one of them may be empty."""
    ends = [label(end) for end in arrow.split("->")] if isinstance(arrow, str) else []
    if len(ends) != 2 or not (any(ends) if open_ends else all(ends)):
        raise ModelError(f"{arrow!r} is not an arrow. Write it like 'well -> ill'.")
    return ends[0], ends[1]


def arrow_name(arrow: Any, open_ends: bool = False) -> str:
    """The standard spelling of an arrow."""
    return " -> ".join(split_arrow(arrow, open_ends)).strip()


def as_list(value: Any) -> list[Any]:
    """None as no items, a single label as one, and a collection as its items."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def state_index(state: Any, states: Iterable[str], where: str, exact: bool = False) -> int:
    """The position of `state`, or an error that says `where` it was named.

    Where the state is a name in expressions too, its spelling must be `exact`.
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
    """Which states lead to which, in any number of moves, none included."""
    reach = adjacent.astype(bool) | np.eye(len(adjacent), dtype=bool)
    for _ in range(len(adjacent).bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    return reach


@dataclass(frozen=True)
class Graph:
    """States, and arrows as an (arrows, 2) array of their positions."""

    states: tuple[str, ...]
    ends: Array

    @classmethod
    def from_arrows(cls, arrows: Any, states: Iterable[str] | None = None) -> Self:
        """Read arrows. Numbered states are sorted; named ones keep their order of appearance."""
        pairs = [split_arrow(arrow) for arrow in as_list(arrows)]
        if states is None:
            if not pairs:
                raise ModelError("A model needs at least one arrow, such as 'well -> ill'.")
            states = sorted_labels(dict.fromkeys(pair[end] for end in (0, 1) for pair in pairs))
            check_limit("states", len(states))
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
        """The most moves that any state needs to reach another."""
        seen = np.eye(len(self.states), dtype=bool)
        moves = 0
        while ((further := seen | (seen @ self.adjacent)) != seen).any():
            seen, moves = further, moves + 1
        return moves

    def matrix(self, values: Array) -> Array:
        """Values of shape (..., arrows) placed in source by target matrices."""
        n = len(self.states)
        matrix = np.zeros((*values.shape[:-1], n, n))
        matrix[..., self.ends[:, 0], self.ends[:, 1]] = values
        return matrix

    def generator(self, rates: Array) -> Array:
        """Like `matrix`, with the diagonal that makes each row sum to zero."""
        matrix = self.matrix(rates)
        diagonal = np.arange(len(self.states))
        matrix[..., diagonal, diagonal] -= matrix.sum(axis=-1)
        return matrix
