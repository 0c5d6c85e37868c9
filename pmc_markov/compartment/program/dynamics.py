"""Turn a compartment model's flows into the statements of one step: random moves, or an ODE.

The functions append statements to a `Process`, which is the model as a short program. A *latent*
state is one that is no compartment, and follows a step that the user wrote.
"""

import ast
from collections.abc import Mapping

from pmc_markov.compartment.program.statements import CARRY, Assign, Block, Movement, Process
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.trees import build, total
from pmc_markov.timing.features import dependants

_INSTANT = 1e-6  # a latent step this long to either side gives its slope by time
_MOST_MOVES = 1e8  # for each person, in one of the solver's intervals
_FAR_PAST_CAP = 1e8  # times the cap: a rate is then taken to be at it, before its slope overflows


def _checked_rate(program: Process, block: Block, flow: Movement) -> str:
    """Add statements that compute a flow's rate and check it, and return the rate's name."""
    rate = program.bind(block, program.define(block, flow.rate))
    # A rate may be 0 / 0 where there is nobody for it to act on.
    sound = build("where(r >= 0, 1, (n == 0) * (r != r))", r=rate, n=flow.source or 1)
    program.require(block, sound, f"The rate of {flow.name!r} is negative or not a number")
    return rate


def _destination(flow: Movement) -> str:
    """Return the flow's target, or "" if a matrix shares the flow out between strata later."""
    return "" if flow.matrix else flow.target


def add_hazards(program: Process) -> dict[str, str]:
    """Add each flow's cumulative hazard over one step, and return their names by flow.

    The hazard is the rate times dt or, for a flow with noise, times a gamma increment of mean dt.
    """
    hazards, block = {}, program.step
    for flow in program.flows:
        rate, span = _checked_rate(program, block, flow), build("dt")
        if flow.sigma:
            variance = build("max(s * s, 1e-12 * dt)", s=program.define(block, flow.sigma))
            v = program.bind(block, variance)
            # The events' score has a variance of n r dt, and the noise's one of dt / v.
            worth = build("n * r * v > 1", n=flow.source or 1, r=rate, v=v)
            span = build("v * g", v=v, g=program.gamma(block, build("dt / v", v=v), worth))
        hazards[flow.name] = program.bind(block, build("r * span", r=rate, span=span))
    return hazards


def add_moves(program: Process, hazards: Mapping[str, str]) -> None:
    """Add the Euler-multinomial draws of one step, and update the compartments and counters.

    A binomial number leave each compartment, and a multinomial draw shares them between its exits.
    An inflow is Poisson. `hazards` is the result of `add_hazards`.
    """
    block, moved = program.step, dict[str, str]()
    for source in dict.fromkeys(flow.source for flow in program.flows):
        flows = [flow.name for flow in program.flows if flow.source == source]
        if source:
            hazard = program.bind(block, total([hazards[name] for name in flows]))
            leaving = program.draw(block, "exits", source, hazard, build("-expm1(-h)", h=hazard))
            parts = program.split(block, leaving, [hazards[name] for name in flows])
            moved |= dict(zip(flows, parts, strict=True))
        else:
            moved |= {name: program.draw(block, "poisson", hazards[name]) for name in flows}
    for flow in program.flows:
        count = moved[flow.name]
        program.require(block, build("k >= 0", k=count), f"The rate of {flow.name!r} is too large")
        for state, template in ((flow.source, "x - k"), (_destination(flow), "x + k")):
            if state:
                block.append(Assign(state, build(template, x=state, k=count)))
        if flow.matrix:
            block.append(Assign(flow.leaving, ast.Name(count)))
        for state, (counted, window) in program.counters.items():
            if counted == flow.name:
                carried = build("x * c + k", x=state, c=CARRY.format(window), k=count)
                block.append(Assign(state, carried))


def _latent_after(program: Process, block: Block, name: str, length: float) -> str:
    """Add a latent state's step with dt set to `length`, and return the result's name."""
    block.append(Assign("dt", ast.Constant(length)))
    return program.bind(block, program.define(block, program.latent[name][1]))


def _divides_by_source(program: Process, flow: Movement) -> bool:
    """Return whether a flow's rate might grow without limit as its source empties."""
    of_source = dependants([flow.source], program.definitions)
    for tree in (flow.rate, *needed(program.definitions, [flow.rate]).values()):
        for node in syntax.walk(tree):
            match node:
                case ast.BinOp(_, ast.Div(), x) | ast.BinOp(x, ast.Pow(), _):
                    if of_source.intersection(syntax.names(x)):
                        return True
    return False


def _capped(program: Process, rates: dict[str, str], source: str) -> dict[str, ast.expr]:
    """Return some `rates` out of one source, capped in their sum but kept in proportion.

    A fixed number of moves, as in doses / S, must stop once nobody is left to make them.
    """
    sizes = [build("abs(r)", r=rate) for rate in rates.values()]
    load = program.bind(program.step, build("all * dt / most", all=total(sizes), most=_MOST_MOVES))
    # The cap is approached smoothly, since a corner would be a jump in the sensitivities' slopes.
    # Where a solver's step has taken the source below 0, a rate that is above 0 brings it back.
    signed = "where(is_beyond(n, 0), r, abs(r))"
    eased = f"{signed} / sqrt(1 + load * load)"
    full = f"still(where(is_finite(load), {signed} / load, most / dt))"
    capped = f"where(is_beyond(load, far), {full}, {eased})"
    return {
        name: build(capped, r=rate, n=source, load=load, most=_MOST_MOVES, far=_FAR_PAST_CAP)
        for name, rate in rates.items()
    }


def add_slopes(program: Process) -> None:
    """Add the ODE's right-hand side: statements that replace each state by its time derivative.

    Each flow's flux is its rate times its source. A latent state's derivative is a central
    difference of its step about dt = 0. Checks and the resetting of counters go in
    `program.opening`, which runs before each interval of the solver.
    """
    block, rates, draining = program.step, {}, dict[str, dict[str, str]]()
    for flow in program.flows:
        # Inside a solver's step a count can be a little below 0, so rates are checked between.
        _checked_rate(program, program.opening, flow)
        rates[flow.name] = rate = program.define(block, flow.rate)
        if _divides_by_source(program, flow):
            draining.setdefault(flow.source, {})[flow.name] = program.bind(block, rate)
    for source, unlimited in draining.items():
        rates |= _capped(program, unlimited, source)
    fluxes = {
        flow.name: program.bind(block, build("flux(r, n)", r=rates[flow.name], n=flow.source or 1))
        for flow in program.flows
    }
    slopes: dict[str, ast.expr] = {}
    for state in program.counts:
        gains = [fluxes[flow.name] for flow in program.flows if _destination(flow) == state]
        losses = [fluxes[flow.name] for flow in program.flows if flow.source == state]
        slopes[state] = build("a - b", a=total(gains or [0]), b=total(losses or [0]))
    for name in program.latent:
        later, earlier = (_latent_after(program, block, name, h) for h in (_INSTANT, -_INSTANT))
        slopes[name] = build("(a - b) / h", a=later, b=earlier, h=2 * _INSTANT)
        still = _latent_after(program, program.opening, name, 0.0)
        continuous = build("abs(y - x) <= 1e-9 * (1 + abs(x))", x=name, y=still)
        message = f"The step of {name!r} must leave it as it is when dt is 0"
        program.require(program.opening, continuous, message)
    for state, (counted, window) in program.counters.items():
        slopes[state] = ast.Name(fluxes[counted])
        program.opening.append(Assign(state, build("x * c", x=state, c=CARRY.format(window))))
    slopes |= {flow.leaving: ast.Name(fluxes[flow.name]) for flow in program.flows if flow.matrix}
    block += [Assign(*pair) for pair in slopes.items()]
