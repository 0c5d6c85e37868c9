"""The argument `walks`: a parameter that takes a normal step at regular times, its *turns*.

The walk is a state with the parameter's name. So after the start that name means the state, which
begins at the parameter. A step is taken on the parameter's unbounded scale. A random process draws
it. An ODE reads it from a column of its timeline, which `likelihoods.walking` fills.
"""

import ast
from collections.abc import Collection, Mapping

import numpy as np

from pmc_markov.compartment.program.names import Strata
from pmc_markov.compartment.program.statements import Assign, Block, Draw, Process, Walk
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Bounds
from pmc_markov.expressions.trees import build
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables.states import label

# The value x after a step, by whether it has a lower bound and whether it has an upper one.
_STEPPED = {
    (False, False): "x + step",
    (True, False): "low + (x - low) * exp(step)",
    (False, True): "high - (high - x) * exp(-step)",
    (True, True): "low + (high - low) / (1 + (high - x) / (x - low) * exp(-step))",
}


def read_walks(
    walks: Mapping[str, float] | None, bounds: Bounds | None, taken: Collection[str], strata: Strata
) -> dict[str, Walk]:
    """Check the argument `walks`. The names in `taken` are known not to be parameters."""
    if not isinstance({} if walks is None else walks, Mapping):
        raise ModelError("walks must give the time between each one's steps, as in {'beta': 7}.")
    found = {}
    for name, every in ((label(name), x) for name, x in (walks or {}).items()):
        if name in taken:
            raise ModelError(f"walks names {name!r}, which is no parameter.")
        given = {name: bounds[name]} if isinstance(bounds, Mapping) and name in bounds else {}
        low, high = Parameters.declare([name], given).bounds[0].tolist()
        every = real_number(f"The time between the steps of {name!r}", every, 0, strict=True)
        is_shared = bool(strata.column) and name not in strata.specific
        found[name] = walk = Walk(name, every, low, high, is_shared)
        if is_shared and (strata.block or walk.spread in strata.specific):
            raise ModelError(
                f"All strata share the walk of {name!r}, which rules out block=True, and a spread "
                f"for each. Without groups, naming {name!r} in specific= gives each its own."
            )
    return found


def add_turns(program: Process, block: Block) -> None:
    """Add the statements by which each walk takes its step, where it turns."""
    for name, walk in program.walks.items():
        step: ast.expr = ast.Name(walk.step)
        if not program.deterministic:
            z, turns = f"#{len(block)}", build("1 - c", c=walk.carry)
            block.append(Draw(z, "standard", [], walk.is_shared, turns))
            step = build("sd * z", sd=walk.spread, z=z)
        template = _STEPPED[bool(np.isfinite(walk.low)), bool(np.isfinite(walk.high))]
        new = program.bind(block, build(template, x=name, step=step, low=walk.low, high=walk.high))
        block.append(Assign(name, build("where(c, old, new)", c=walk.carry, old=name, new=new)))
