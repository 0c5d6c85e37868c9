"""Turn a compartment model's flows into the statements of one step: random moves, or an ODE.

The functions append statements to a `Process`, which is the model as a short program. A *latent*
state is one that is no compartment, and follows a step that the user wrote.
"""

import ast
from collections.abc import Mapping

from pmc_markov.compartment.program.options import delays, walks
from pmc_markov.compartment.program.statements import (
    CARRY,
    Assign,
    Block,
    Movement,
    Operand,
    Process,
)
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.trees import build, total, tree_of
from pmc_markov.timing.features import dependants

_INSTANT = 1e-6  # a latent step this long to either side gives its slope by time
_MOST_MOVES = 1e8  # for each person, in one of the solver's intervals
_FAR_PAST_CAP = 1e8  # times the cap: a rate is then taken to be at it, before its slope overflows


def _checked_rate(program: Process, block: Block, flow: Movement) -> str:
    """Add statements that compute a flow's rate and check it, and return the rate's name."""
    rate = program.bind(block, program.define(block, flow.number or flow.rate))
    # A rate may be 0 / 0 where there is nobody for it to act on.
    sound = build("where(r >= 0, 1, (n == 0) * (r != r))", r=rate, n=flow.source or 1)
    what = f"The {'count' if flow.number else 'rate'} of {flow.arrow!r}"
    program.require(block, sound, f"{what} is negative or not a number")
    return rate


def _destination(flow: Movement) -> str:
    """Return the flow's target, or "" if a matrix shares the flow out between strata later."""
    return "" if flow.matrix else flow.target


def add_hazards(program: Process) -> dict[str, str]:
    """Add each flow's cumulative hazard over one step, and return their names by flow.

    The hazard is the rate times dt or, for a flow with noise, times a gamma increment of mean dt.
    For a flow that gives a number of people, it is that number times dt. Walks move first.
    """
    hazards, block, spans = {}, program.step, dict[str, ast.expr]()
    walks.add_turns(program, block)
    for flow in program.flows:
        rate = _checked_rate(program, block, flow)
        if flow.sigma and flow.arrow not in spans:  # an arrow's stages share its noise
            variance = build("max(s * s, 1e-12 * dt)", s=program.define(block, flow.sigma))
            v = program.bind(block, variance)
            # The events' score has a variance of n r dt, and the noise's one of dt / v.
            worth = build("n * r * v > 1", n=flow.source or 1, r=rate, v=v)
            increment = program.gamma(block, build("dt / v", v=v), worth)
            spans[flow.arrow] = build("v * g", v=v, g=increment)
        span = spans[flow.arrow] if flow.sigma else "dt"
        hazards[flow.name] = program.bind(block, build("r * span", r=rate, span=span))
    return hazards


def _rounded(program: Process, amount: Operand) -> str:
    """Add a draw of one of the two whole numbers about `amount`, with that mean; and name it."""
    block = program.step
    amount = program.bind(block, amount)
    least = program.bind(block, build("whole_part(x)", x=amount))
    extra = program.draw(block, "binomial", 1, build("x - least", x=amount, least=least))
    return program.bind(block, build("a + b", a=least, b=extra))


def _taken(program: Process, flows: list[Movement], wanted: str) -> dict[str, str]:
    """Add the draws that take about `wanted` people from the stages of one source, while it lasts.

    `flows` has a movement for each stage. Returns the name of the number who move, by movement.
    """
    block, left, moved = program.step, _rounded(program, wanted), {}
    if flows[0].source:
        there = total([flow.source for flow in flows])
        left = program.bind(block, build("min(k, n)", k=left, n=there))
    for k, flow in enumerate(flows[:-1]):
        rest = total([later.source for later in flows[k:]])
        share = build("k * n / max(rest, 1)", k=left, n=flow.source, rest=rest)
        moved[flow.name] = _rounded(program, share)
        left = program.bind(block, build("a - b", a=left, b=moved[flow.name]))
    return moved | {flows[-1].name: left}


def _move(program: Process, flow: Movement, count: str) -> None:
    """Add the statements that move `count` people along a flow."""
    block = program.step
    program.require(block, build("k >= 0", k=count), f"The rate of {flow.arrow!r} is too large")
    for state, template in ((flow.source, "x - k"), (_destination(flow), "x + k")):
        if state:
            block.append(Assign(state, build(template, x=state, k=count)))
    if flow.matrix:
        block.append(Assign(flow.leaving, ast.Name(count)))


def _by_arrow(program: Process, moved: Mapping[str, str]) -> dict[str, Operand]:
    """Add up some moves, which are given by movement, for each of the user's arrows."""
    parts: dict[str, list[str]] = {}
    for flow in (flow for flow in program.flows if flow.is_counted):
        parts.setdefault(flow.arrow, []).append(moved[flow.name])
    return {arrow: total(names) for arrow, names in parts.items()}


def add_moves(program: Process, hazards: Mapping[str, str]) -> None:
    """Add the Euler-multinomial draws of one step, and update the compartments and counters.

    A binomial number leave each compartment, and a multinomial draw shares them between its exits.
    An inflow is Poisson. The numbers in `counts` are taken last. `hazards` is the result of
    `add_hazards`.
    """
    block, moved = program.step, dict[str, str]()
    by_rate = [flow for flow in program.flows if not flow.number]
    for source in dict.fromkeys(flow.source for flow in by_rate):
        flows = [flow.name for flow in by_rate if flow.source == source]
        if source:
            hazard = program.bind(block, total([hazards[name] for name in flows]))
            leaving = program.draw(block, "exits", source, hazard, build("-expm1(-h)", h=hazard))
            parts = program.split(block, leaving, [hazards[name] for name in flows])
            moved |= dict(zip(flows, parts, strict=True))
        else:
            moved |= {name: program.draw(block, "poisson", hazards[name]) for name in flows}
    for flow in by_rate:
        _move(program, flow, moved[flow.name])
    for arrow in dict.fromkeys(flow.arrow for flow in program.flows if flow.number):
        stages = [flow for flow in program.flows if flow.number and flow.arrow == arrow]
        moved |= _taken(program, stages, hazards[stages[0].name])
        for flow in stages:
            _move(program, flow, moved[flow.name])
    arrived, counted = delays.add_arrivals(program, block), _by_arrow(program, moved)
    for state, source in delays.add_undelayed(program, block, counted).items():
        block.append(Assign(state, build("x + k", x=state, k=source)))
    _restart_counters(program, block, arrived)
    for state, (arrow, _) in program.counters.items():
        block.append(Assign(state, build("x + k", x=state, k=counted[arrow])))


def _restart_counters(program: Process, block: Block, arrived: Mapping[str, Operand]) -> None:
    """Add the statements that empty a counter as its window opens, and add what has `arrived`."""
    for state, (counted, window) in program.counters.items():
        template = "x * c + k" if counted in arrived else "x * c"
        kept = build(template, x=state, c=CARRY.format(window), k=arrived.get(counted, 0))
        block.append(Assign(state, kept))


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
    difference of its step about dt = 0. Checks, the resetting of counters and all jumps go in
    `program.opening`, which runs before each interval of the solver.
    """
    block, rates, draining = program.step, {}, dict[str, dict[str, str]]()
    walks.add_turns(program, program.opening)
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
    _restart_counters(program, program.opening, delays.add_arrivals(program, program.opening))
    counted = _by_arrow(program, fluxes)
    sources = delays.add_undelayed(program, block, counted)
    slopes |= {state: ast.Name(source) for state, source in sources.items()}
    slopes |= {state: tree_of(counted[arrow]) for state, (arrow, _) in program.counters.items()}
    slopes |= dict.fromkeys([*program.walks, *program.queued], ast.Constant(0))
    slopes |= {flow.leaving: ast.Name(fluxes[flow.name]) for flow in program.flows if flow.matrix}
    block += [Assign(*pair) for pair in slopes.items()]
