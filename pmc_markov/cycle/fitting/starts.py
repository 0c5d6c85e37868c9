"""Starting matrices for the global search for a transition matrix.

Random matrices alone miss the best maxima, which lie near the *corners*: the matrices that send
each state to a single target. Every function returns an array of shape (starts, n, n).
"""

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.cycle.data import Counts


def _branches(counts: Counts, size: int, random: np.random.Generator) -> Array:
    """Return `size` matrix roots of the largest table's observed proportions.

    The first is the principal root, and the others take a random branch of each eigenvalue's root.
    They need not be transition matrices.
    """
    gap = counts.tables.sum(axis=(1, 2)).argmax()
    table = counts.tables[gap]
    power = counts.powers[gap]
    n = len(counts.states)
    jitter = np.eye(n) * random.uniform(1, 2, n) + 1e-3 * counts.allowed
    table = table + 1e-6 * table.max() * jitter
    values, vectors = np.linalg.eig(table / table.sum(axis=1, keepdims=True))
    # Conjugates turn in opposite senses. Small turns are the likeliest to stay inside the simplex.
    _, family = np.unique(values.real.round(12), return_inverse=True)
    angle = random.uniform(-np.pi, np.pi, (size, n))
    angle *= random.random((size, n)) < random.random((size, 1))
    turns = np.round(angle * power / (2 * np.pi))[:, family] * np.where(values.imag < 0, -1, 1)
    turns[0], turns[:, values.real.argmax()] = 0, 0
    roots = values.astype(complex) ** (1 / power) * np.exp(2j * np.pi * turns / power)
    return ((vectors * roots[:, None]) @ np.linalg.pinv(vectors)).real


def _blurred(counts: Counts, corners: Array, random: np.random.Generator) -> Array:
    """Mix each of `corners` with a random matrix, and make the result meet the constraints.

    The random share shrinks as the gap grows, so that a trace of the corner survives the gap.
    """
    size, n = len(corners), len(counts.states)
    share = np.minimum(np.exp(random.uniform(-3, 1.3, (size, 1, 1))) / counts.powers.min(), 0.7)
    noise = random.dirichlet(np.full(n, 0.7), (size, n))
    return counts.feasible((1 - share) * corners + share * noise, 1e-9)


def opening(counts: Counts, size: int, random: np.random.Generator) -> Array:
    """Return the `size` matrices from which the search first starts.

    They mix roots of the observed proportions, near-identity matrices, permutations, other
    deterministic maps, and random matrices. The first is the principal root.
    """
    n, part = len(counts.states), -(-size // 8)
    eye = np.eye(n)
    order = np.tile(np.arange(n), (3 * part, 1))
    maps = np.where(
        random.random(order.shape) < 0.3,
        random.integers(n, size=order.shape),
        random.permuted(order, axis=1),
    )
    roots = _branches(counts, 2 * part, random)
    corners = [
        counts.feasible(roots),
        eye[order[:part]],
        eye[random.permuted(order[: 2 * part], axis=1)],
        eye[maps[: 2 * part]],
        random.dirichlet(np.full(n, 0.3), (part, n)),
    ]
    starts = _blurred(counts, random.permutation(np.concatenate(corners))[:size], random)
    starts[0] = counts.feasible(roots[0], 1e-5 / counts.powers.max())
    return starts


def variations(counts: Counts, parents: Array, size: int, random: np.random.Generator) -> Array:
    """Return `size` random neighbours of `parents`, which are good maxima with the best first.

    Each has up to three changes. A change exchanges two rows, two columns or both, or sends a whole
    row to one target.
    """
    n, each = len(counts.states), np.arange(size)
    children = parents[(len(parents) * random.random(size) ** 2).astype(int)]
    for chance in (1.0, 0.5, 0.2):
        kind, i, j = random.integers([[4], [n], [n]], size=(3, size))
        kind[random.random(size) > chance] = -1
        for kinds, view in (([0, 2], children), ([1, 2], children.swapaxes(1, 2))):
            chosen = each[np.isin(kind, kinds)]
            first, second = (chosen, i[chosen]), (chosen, j[chosen])
            view[first], view[second] = view[second], view[first]
        children[each[kind == 3], i[kind == 3]] = np.eye(n)[j[kind == 3]]
    return _blurred(counts, children, random)
