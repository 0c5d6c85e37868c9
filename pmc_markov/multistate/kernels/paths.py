"""Kernels that follow subjects' paths: find the possible states, and simulate a path.

A *piece* is a span of a subject's time in which the rates are constant.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import random_kernels
from pmc_markov.compute.jit import kernel
from pmc_markov.compute.matrix_kernels import expm_jets
from pmc_markov.core.types import Array

_MOST_JUMPS = 2_000  # in one piece; the rest of it is then crossed in a single draw


@kernel
def possible_states(allowed: Array, first: Array, kind: Array, leads: Array) -> Array:
    """Return the mask (rows, n) of the `allowed` states that the earlier rows leave possible.

    `first` marks each subject's first row. `leads[kind[row], i, j]` says whether state j at a row
    can follow state i at the row before.
    """
    possible, n = allowed.copy(), allowed.shape[1]
    for row in range(len(allowed)):
        for j in range(0 if first[row] else n):
            reached = False
            for i in range(n if allowed[row, j] else 0):
                reached |= possible[row - 1, i] and leads[kind[row], i, j]
            possible[row, j] = reached
    return possible


class Route(NamedTuple):
    """The pieces through which paths are drawn, in each subject's order."""

    ends: Array  # (arrows, 2)
    errors: Array  # (errors, 2)
    start: Array  # (subjects, n): weights of the first state
    first_piece: Array  # (subjects + 1,)
    duration: Array  # (pieces,)
    noisy: Array  # (pieces,): 1 where the record can be wrong
    watched: Array  # (pieces, n): 1 where a move into the state is seen as it happens


@kernel
def draw_paths(course: Route, predictors: Array, seed: Array) -> tuple[Array, Array]:
    """Simulate each subject's path by Gillespie's algorithm, and return two arrays.

    `predictors` is (pieces, arrows + errors): the log rates, then the logits of recording errors.
    The first result is (pieces, 2): the recorded and the true state after each piece. The second is
    (moves, 3): the piece, the time within it and the new state, for each move that was watched.
    """
    ends, errors, n = course.ends, course.errors, course.start.shape[1]
    recorded = np.empty((len(predictors), 2))
    moves = np.empty((64, 3))
    count = 0
    q = np.empty((1, 1, n, n))
    weights = np.empty(n)
    stream = random_kernels.new_stream()
    for subject in range(len(course.start)):
        random_kernels.restart(stream, seed[0], subject)
        state = random_kernels.choose(stream, course.start[subject], course.start[subject].sum())
        for piece in range(course.first_piece[subject], course.first_piece[subject + 1]):
            q[:], clock, length = 0.0, 0.0, course.duration[piece]
            for a in range(len(ends)):
                q[0, 0, ends[a, 0], ends[a, 1]] = np.exp(min(predictors[piece, a], 100.0))
            for jumps in range(_MOST_JUMPS + 1):
                leaving = q[0, 0, state].sum()
                if jumps == _MOST_JUMPS:
                    q *= min(length - clock, 1e9 / q.max())
                    for i in range(n):
                        q[0, 0, i, i] = -q[0, 0, i].sum()
                    chances = expm_jets(q)[0][0, 0, state]
                    state = random_kernels.choose(stream, chances, chances.sum())
                    break
                clock += random_kernels.exponential(stream) / leaving
                if not clock < length:
                    break
                state = random_kernels.choose(stream, q[0, 0, state], leaving)
                if course.watched[piece, state]:
                    if count == len(moves):
                        moves = np.concatenate((moves, moves))
                    moves[count, 0], moves[count, 1], moves[count, 2] = piece, clock, state
                    count += 1
            weights[:] = 0.0
            weights[state] = 1.0
            for e in range(len(errors)):
                if errors[e, 0] == state and course.noisy[piece]:
                    weights[errors[e, 1]] = np.exp(min(predictors[piece, len(ends) + e], 100.0))
            recorded[piece, 0] = random_kernels.choose(stream, weights, weights.sum())
            recorded[piece, 1] = state
    return recorded, moves[:count].copy()
