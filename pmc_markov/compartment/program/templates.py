"""The fixed parts of the Numba code that is generated for a model, as format strings.

The code works on one block of particles, with one in each SIMD lane; or, for an ODE, on floats.
`state` holds the numbers of each stratum end to end. A *moment* is the time, dt and covariates of
one step or row. The functions return a *fault*: 0, or the number of the check that failed.
"""

# Runs a list of statements in one stratum. {0} runs once, and {1} for each moment. The serial
# numbers give each moment and stratum a separate random sequence.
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
RESTART_SHARED = "lane_streams.restart({0}, point.seed + {1}, serial + m, first)"
# Calls a `BLOCK` function in every stratum, and returns the first fault.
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
# Runs a list of statements across the strata: first the matrix products that it needs, then the
# statements in each stratum, then the transfers between strata.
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
# Takes the particles to a row and weighs them, or draws its reports. `kernels.running` calls it.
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
# The ODE that `kernels.solver` calls. `kind` asks for the time derivatives (0), the statements
# that open an interval (1), a row's log density (2) or the initial states (3).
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
# The linearised start, step or observation, for the extended Kalman filter in `kernels.kalman`.
STAGE = """
@reusable
def {name}(moment, parameters, means, results):
    theta, state, out = as_lanes(parameters), as_lanes(means), as_lanes(results)
{0}
    return np.int64(0)
"""
