"""The fixed parts of the code that is generated for a model."""

# A function for one block of a program, with a place for the lines of each level.
BLOCK = """
@inner
def {name}(moments, low, high, serial, given):
    observed, theta, reference, seed, cloud, batch, first, last = given
    state, weight, density = cloud.state, cloud.weight, cloud.density
    rows, streams = batch.rows, batch.streams
    stream = random_kernels.new_stream()
{0}
    for m in range(low, high):
{1}
        random_kernels.restart(stream, seed, serial + m)
        origin = stream[0]
{2}
    return 0
"""
DRIVER = """
@kernel
def move(timeline, theta, reference, seed, row, cloud, first, last):
    first_step, steps, moments, observed = timeline
    rows, zero = len(observed), np.int64(0)
    batch = new_batch(np.int64({rows}))
    for low in range(first, last, SIZE):
        high, fault = min(low + SIZE, last), 0
        given = observed[row], theta, reference, seed, cloud, batch, low, high
        if row == 0:
            fault = start(moments, rows, rows + 1, zero, given)
        for k in range({first_reset}, {states}):
            for j in range(low, high):
                cloud.state[j, k] = 0.0
        fault = fault or step(steps, first_step[row], first_step[row + 1], rows + 1, given)
        if fault:
            return fault
        measure(moments, row, row + 1, zero, given)
    return 0
"""
# For Ops: `settings` is (seed, particles). The engine runs the same steps, with threads.
FILTER = """
@kernel
def whole(timeline, theta, settings, alpha):
    cloud = new_cloud(settings[1], np.int64({width}), len(theta))
    out = np.zeros((len(timeline.observed), GRADIENT + 2 * len(theta)))
    for row in range(len(out)):
        if move(timeline, theta, theta, settings[0], row, cloud, np.int64(0), settings[1]):
            out[row:, 0] = -np.inf
            break
        observe(cloud, alpha[0], settings[0], row, out[row])
    return out[:, 0].copy(), out[:, GRADIENT : GRADIENT + len(theta)].copy()
"""
SIMULATE = """
@kernel
def report(timeline, theta, seed, row, cloud):
    batch, count = new_batch(np.int64({rows})), len(cloud.state)  # measure() makes no batched draw
    given = timeline.observed[row], theta, theta, seed, cloud, batch, np.int64(0), count
    measure(timeline.moments, row, row + 1, np.int64(0), given)

@kernel
def whole(timeline, theta, settings, alpha):
    cloud = new_cloud(np.int64(1), np.int64({width}), timeline.observed.shape[1])
    out = np.full(timeline.observed.shape, np.nan)
    for row in range(len(out)):
        if move(timeline, theta, theta, settings[0], row, cloud, np.int64(0), len(cloud.state)):
            break
        for k in range(out.shape[1]):
            out[row, k] = cloud.density[0, k]
    return (out,)
"""
