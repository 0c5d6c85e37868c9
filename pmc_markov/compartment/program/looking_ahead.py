"""The additions to a model's program for the look-ahead (twisted) particle filter.

That filter *tilts* each normal or gamma draw: it shifts or scales the draw towards values that suit
the later data. It also uses psi, a Gaussian approximation to the likelihood of the later rows given
the present states.

A particle's weight at a row is the density of the observation, times psi there, over psi at the row
before. The psi cancel along every path, and each tilt is undone by its density ratio, so the
likelihood estimate stays unbiased whatever the coefficients of psi and the tilts are.
`likelihoods.twisting` computes those coefficients as table columns, in the order of the names that
are returned here.
"""

import ast

from pmc_markov.compartment.program.statements import Assign, Block, Variate, can_tilt
from pmc_markov.expressions.trees import build, total

WEIGHT = "#tilt weight"  # the log of the density ratio of one step's draws
_FARTHEST = 4.0  # in sds: a particle that needs a greater push is lost anyway


def tilted(block: Block, states: list[str]) -> tuple[Block, list[str]]:
    """Return a step's statements with their draws tilted, and the names of the columns read.

    Each draw's shift, in standard deviations, is linear in the states before the step. Its columns
    are an intercept and then one coefficient for each state.
    """
    opening: Block = [Assign(WEIGHT, build("0"))]
    body: Block = []
    columns: list[str] = []
    for statement in block:
        body.append(statement)
        if not can_tilt(statement):
            continue
        drawn = statement.target
        shift, scale = f"#shift {drawn}", f"#scale {drawn}"
        columns += (tilts := [f"#tilt {drawn} {k}" for k in range(1 + len(states))])
        terms = [build("k * x", k=k, x=x) for k, x in zip(tilts[1:], states, strict=True)]
        bounded = "where(m == m, max(-far, min(m, far)), 0)"
        opening.append(Assign(shift, build(bounded, m=total([tilts[0], *terms]), far=_FARTHEST)))
        given = {"w": WEIGHT, "x": drawn, "m": shift, "s": scale}
        if isinstance(statement, Variate):  # a gamma's scale changes, which moves its mean by m sds
            given["a"] = str(statement.shape)
            stretch = "where(m > 0, 1 + m / sqrt(a), sqrt(a) / (sqrt(a) - m))"
            body.append(Assign(scale, build(stretch, **given)))
            body.append(Assign(WEIGHT, build("w + a * log(s) - (s - 1) * x", **given)))
            body.append(Assign(drawn, build("s * x", **given)))
        else:
            body.append(Assign(WEIGHT, build("w - m * (x + m / 2)", **given)))
            body.append(Assign(drawn, build("x + m", **given)))
    return opening + body, columns


def log_psi(states: list[str]) -> tuple[ast.expr, list[str]]:
    """Return the tree of log psi, a quadratic in the states, and the names of the columns read.

    With d the states less their centres, log psi = pull.d - d'(stiffness)d / 2.
    """
    centres = [f"#centre {k}" for k in range(len(states))]
    offsets = [build("x - c", x=x, c=c) for x, c in zip(states, centres, strict=True)]
    columns, terms = [*centres], []
    for i, offset in enumerate(offsets):
        pull, *stiffness = (f"#psi {i} {k}" for k in range(1 + len(states)))
        columns += [pull, *stiffness]
        push = total([build("k * d", k=k, d=d) for k, d in zip(stiffness, offsets, strict=True)])
        terms.append(build("d * (pull - push / 2)", d=offset, pull=pull, push=push))
    return total(terms), columns
