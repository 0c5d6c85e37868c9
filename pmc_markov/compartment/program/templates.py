"""The fixed parts of the code that is generated for a model. It works on one block of lanes."""

# A function for one block of a program, with a place for what runs once and for each moment.
BLOCK = """
@inlined
def {name}(moments, low, high, serial, observed, point, first, state, density):
    theta, reference, streams = point.theta, point.reference, lane_streams.new_streams()
{0}
    for m in range(low, high):
        lane_streams.restart(streams, point.seed, serial + m, first)
{1}
    return 0
"""
# What `kernels.running` calls. The serial numbers give each moment its own random sequence.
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
            fault = start(moments, rows, rows + 1, zero, *given)
        else:
{reset}
        if not fault:
            fault = step(steps, first_step[row], first_step[row + 1], rows + 1, *given)
    if not fault:
        fault = measure(moments, row, row + 1, zero, *given)
    return fault
"""
# A stage of the guide; see `kernels.kalman`.
STAGE = """
@reusable
def {name}(moment, parameters, means, results):
    theta, state, out = as_lanes(parameters), as_lanes(means), as_lanes(results)
{0}
    return np.int64(0)
"""
