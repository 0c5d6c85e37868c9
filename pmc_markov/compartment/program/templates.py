"""The fixed parts of the code that is generated for a model.

It works on one block of lanes; or, for an ODE, on floats. The strata's columns lie end to end.
"""

# A function for one block of a program in one stratum, with a place for what runs once and for
# each moment. The serial numbers give each moment and stratum its own random sequence.
BLOCK = """
@inlined
def {name}(moments, low, high, serial, observed, point, first, stratum, state, density):
    theta, reference = point.theta[stratum], point.reference[stratum]
{0}
    for m in range(low, high):
{1}
    return 0
"""
NEW_STREAMS = "streams = lane_streams.new_streams()"
RESTART = (
    "lane_streams.restart(streams, point.seed, (serial + m) * len(point.theta) + stratum, first)"
)
# One of those functions for every stratum. It gives the first fault.
IN_EACH = """
@inlined
def {name}_in_each(moments, low, high, serial, observed, point, first, state, density):
    for a in range(len(point.theta)):
        own = state[a * {width} :], density[a * {reports} :]
        fault = {name}(moments, low, high, serial, observed[a * {columns} :], point, first, a, *own)
        if fault:
            return fault
    return 0
"""
# A whole block: the products that it needs, the block in each stratum, and what passes between.
ACROSS = """
@inlined
def {name}_across(moments, low, high, serial, observed, point, first, state, density):
    given, strata = (observed, point, first, state, density), len(point.theta)
    for m in range(low, high, {stride}):
{before}
        fault = {name}_in_each(moments, m, m + {stride}, serial, *given)
        if fault:
            return fault
{after}
    return 0
"""
# What `kernels.running` calls.
MOVE = """
@reusable
def move(timeline, point, row, first, state, density):
    align_stack()
    first_step, steps, moments, observed = timeline
    rows, zero = len(observed), np.int64(0)
    given = observed[row], point, first, as_lanes(state), as_lanes(density)
    fault = zero
    if point.moving:
        if row == 0:
            fault = start_across(moments, rows, rows + 1, zero, *given)
        else:
{reset}
        if not fault and first_step[row + 1] > first_step[row]:
            fault = step_across(steps, first_step[row], first_step[row + 1], rows + 1, *given)
    if not fault:
        fault = measure_across(moments, row, row + 1, zero, *given)
    return fault
"""
# What `kernels.solver` calls, with the kinds that it names.
EQUATIONS = """
@reusable
def equations(kind, moments, m, observed, point, state, density):
    zero = np.int64(0)
    given = moments, m, m + 1, zero, observed, point, zero, state, density
    if kind == 0:
        return step_across(*given)
    if kind == 1:
        return opening_across(*given)
    if kind == 2:
        return measure_across(*given)
    return start_across(*given)
"""
# A stage of the guide; see `kernels.kalman`.
STAGE = """
@reusable
def {name}(moment, parameters, means, results):
    theta, state, out = as_lanes(parameters), as_lanes(means), as_lanes(results)
{0}
    return np.int64(0)
"""
