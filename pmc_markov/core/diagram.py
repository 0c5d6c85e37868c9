"""A picture of a model's states and arrows."""

from collections.abc import Sequence

import numpy as np

from pmc_markov.core.plotting import panels, plain
from pmc_markov.core.types import Array, Panels

Arrow = tuple[str, str]  # (source, target); an empty name stands for the world outside the model
# The curvature of an arrow that has a reverse. One that passes over a state bends twice as much.
_BEND = 0.25
_OUTSIDE = 0.55  # how far from its state an arrow to or from outside ends


def _places(states: Sequence[str], arrows: Sequence[Arrow]) -> dict[str, Array]:
    """Return the position (x, y) of each state.

    States go in a row. But a state that several arrows enter, and that leads to no other state,
    goes below the row.
    """
    sources = {state: [a for a, b in arrows if a and b == state] for state in states}
    left = {source for source, target in arrows if target}
    below = [state for state in states if state not in left and len(sources[state]) > 1]
    row = [state for state in states if state not in below]
    places = {state: np.array([k, 0.0]) for k, state in enumerate(row)}
    for k, state in enumerate(below):
        places[state] = np.array([(len(row) - 1) / 2 + k - (len(below) - 1) / 2, -1])
    return places


def _bend(arrow: Arrow, arrows: Sequence[Arrow], step: Array) -> float:
    """Return the curvature of an arrow, whose end lies at the offset `step` from its start."""
    if step[1] == 0 and abs(step[0]) > 1:
        return -2 * _BEND / np.sqrt(abs(step[0]) - 1)
    return -_BEND * (arrow[::-1] in arrows)


def draw_diagram(states: Sequence[str], arrows: Sequence[Arrow], ax: Panels | None) -> Panels:
    """Draw each state as a box and each move as an arrow, and return the axes."""
    (panel,) = panels(ax, 1)
    places, boxes = _places(states, arrows), {}
    for state, (x, y) in places.items():
        is_left = any(source == state for source, _ in arrows)
        box = {"boxstyle": "round,pad=0.6", "fc": "#dcebf7" if is_left else "0.9", "ec": "0.3"}
        text = panel.text(x, y, plain(state), ha="center", va="center", bbox=box, zorder=3)
        boxes[state] = text.get_bbox_patch()
    for source, target in arrows:
        start = places[source] if source else places[target] + [0, _OUTSIDE]
        end = places[target] if target else places[source] + [0.25, -_OUTSIDE]
        bend = _bend((source, target), arrows, end - start) if source and target else 0
        style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes.get(source), "patchB": boxes.get(target)}
        panel.annotate("", end, start, arrowprops=style | ends, zorder=4, annotation_clip=False)
    x, y = np.transpose(list(places.values()))
    panel.set(xlim=(x.min() - 0.5, x.max() + 0.5), ylim=(min(y.min() - 0.3, -0.7), 0.7))
    panel.axis("off")
    if ax is None:
        longest = max(len(state) for state in states)
        panel.figure.set_size_inches((1.1 + 0.09 * longest) * (np.ptp(x) + 1), 1.6 - y.min())
    return panel


class HasDiagram:
    """Gives `plot_diagram` to a model that has states."""

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        """Return the names of the states, and the arrows between them."""
        raise NotImplementedError

    def plot_diagram(self, ax: Panels | None = None) -> Panels:
        """Draw the states as boxes, and the moves as arrows. Grey states are never left.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the diagram.
        """
        return draw_diagram(*self._diagram(), ax)


def arrows_in(states: Sequence[str], matrix: Array) -> tuple[Sequence[str], list[Arrow]]:
    """Return the states, and an arrow for each non-zero entry off the diagonal of `matrix`.

    `matrix` is indexed by (source, target). The result suits `HasDiagram._diagram`.
    """
    return states, [(states[i], states[j]) for i, j in np.argwhere(matrix) if i != j]
