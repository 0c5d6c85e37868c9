"""What a filter that looks ahead adds to a program: tilted draws, and the function psi.

A particle is weighed at each row by its report, times psi there, over psi at the row before. The
psi cancel along every path, and each tilt is undone by its density ratio, so the likelihood stays
unbiased whatever the tables hold. `likelihoods.twisting` makes those, in the order of these names.
"""

import ast

from pmc_markov.compartment.program.statements import Assign, Block, Variate, can_tilt
from pmc_markov.expressions.trees import build, total

WEIGHT = "#tilt weight"  # the log of the density ratio of one step's draws
_FARTHEST = 4.0  # in sds: a particle that needs a greater push is lost anyway


def tilted(block: Block, states: list[str]) -> tuple[Block, list[str]]:
    """The block of a step with its draws tilted, and the names of the columns that it reads."""
    opening: Block = [Assign(WEIGHT, build("0"))]
    body: Block = []
    columns: list[str] = []
    for statement in block:
        body.append(statement)
        if not can_tilt(statement):
            continue
        drawn = statement.target
        shift, scale = f"#shift {drawn}", f"#scale {drawn}"
        columns += (own := [f"#tilt {drawn} {k}" for k in range(1 + len(states))])
        terms = [build("k * x", k=k, x=x) for k, x in zip(own[1:], states, strict=True)]
        bounded = "where(m == m, max(-far, min(m, far)), 0)"
        opening.append(Assign(shift, build(bounded, m=total([own[0], *terms]), far=_FARTHEST)))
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
    """A quadratic in the states at a row, and the names of the columns that it reads."""
    centres = [f"#centre {k}" for k in range(len(states))]
    offsets = [build("x - c", x=x, c=c) for x, c in zip(states, centres, strict=True)]
    columns, terms = [*centres], []
    for i, offset in enumerate(offsets):
        pull, *stiffness = (f"#psi {i} {k}" for k in range(1 + len(states)))
        columns += [pull, *stiffness]
        push = total([build("k * d", k=k, d=d) for k, d in zip(stiffness, offsets, strict=True)])
        terms.append(build("d * (pull - push / 2)", d=offset, pull=pull, push=push))
    return total(terms), columns
