"""Hidden Markov chains, against enumeration and a plain recursion in logarithms."""

import itertools

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model
from scipy import special, stats

import pmc_markov as pmm
from pmc_markov.hidden.kernels.chain import chain_curvature, chain_scores
from tests.checks import in_logs

pytestmark = pytest.mark.usefixtures("uncompiled")
P = np.array([[0.9, 0.1], [0.2, 0.8]])


def chain(seed, length, n=3, spread=1.0, zeros=False, varying=False):
    random = np.random.default_rng(seed)
    matrices = random.random((length - 1 if varying else 1, n, n)) + 0.1
    matrices = np.triu(matrices) if zeros else matrices
    initial = np.eye(n)[0] if zeros and seed % 2 else random.dirichlet(np.ones(n))
    logs = spread * random.integers(-2, 1, (length, n)) + random.normal(size=(length, n))
    return initial, matrices / matrices.sum(axis=-1, keepdims=True), logs


@np.errstate(divide="ignore")
def enumerated(initial, matrices, logs):
    length, n = logs.shape
    paths = np.array(list(itertools.product(range(n), repeat=length)))
    moves = np.broadcast_to(matrices, (length - 1, n, n))
    scores = np.log(initial)[paths[:, 0]] + logs[range(length), paths].sum(axis=1)
    return paths, scores + np.log(moves[range(length - 1), paths[:, :-1], paths[:, 1:]]).sum(axis=1)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("spread", [1, 1000])
def test_every_function_matches_enumeration(spread, zeros, varying, seed):
    given = chain(seed, 5, 3, spread, zeros, varying)
    paths, scores = enumerated(*given)
    chances = special.softmax(scores)
    assert_allclose(pmm.math.hidden_log_likelihood(*given).eval(), special.logsumexp(scores))
    states = np.einsum("p,ptn->tn", chances, np.eye(3)[paths])
    assert_allclose(pmm.math.hidden_state_probabilities(*given).eval(), states, atol=1e-11)
    assert_array_equal(pmm.math.hidden_viterbi(*given).eval(), paths[scores.argmax()])
    copies = np.broadcast_to(given[2], (20_000, 5, 3))
    drawn = pm.draw(pmm.math.hidden_sample(*given[:2], copies), random_seed=1)
    counts = np.bincount(drawn @ 3 ** np.arange(4, -1, -1), minlength=len(paths))
    assert not counts[chances < 1e-12].any()
    assert (abs(counts - 20_000 * chances) < 5 * np.sqrt(20_000 * chances + 1)).all()


@pytest.mark.parametrize("n", [2, 4, 9])
@pytest.mark.parametrize("spread", [1, 30, 1000])
@pytest.mark.parametrize("zeros", [False, True])
def test_long_chains_and_their_derivatives(zeros, spread, n):
    """A batch goes through lanes, and a single chain does not."""
    batch = [
        chain(seed, 150, n, spread, zeros, varying=n == 4) for seed in range(1 if n == 9 else 35)
    ]
    inputs = [np.array(x) for x in zip(*batch)]
    values, *slopes = chain_scores(*inputs)
    assert_allclose(values[-3:], [in_logs(*given) for given in batch[-3:]], rtol=1e-12)
    assert_allclose(slopes[2].sum(axis=-1), 1, atol=1e-9)
    random, step = np.random.default_rng(0), 1e-6
    way = [random.normal(size=x.shape) * scale for x, scale in zip(inputs, [*inputs[:2], 1])]
    up, down = (chain_scores(*(x + s * d for x, d in zip(inputs, way))) for s in (step, -step))
    along = sum((x * d).reshape(len(x), -1).sum(axis=1) for x, d in zip(slopes, way))
    assert_allclose(along, (up[0] - down[0]) / (2 * step), atol=1e-3, rtol=1e-5)
    for k, ours in enumerate(chain_curvature(*inputs, *way)):
        scale = inputs[k] if k < 2 else 1
        assert_allclose(ours * scale, (up[k + 1] - down[k + 1]) / (2 * step) * scale, atol=1e-4)


@pytest.mark.parametrize("burst", [20, 60, 100])
def test_a_change_point_that_only_seems_to_have_passed(burst):
    y = np.repeat([0.0, 4, 0, 4], [20, burst, 200, 50])
    given = [1.0, 0], np.array([[0.99, 0.01], [0, 1]]), stats.norm.logpdf(y[:, None], [0, 4])
    assert_allclose(pmm.math.hidden_log_likelihood(*given).eval(), in_logs(*given))
    assert_allclose(pmm.math.hidden_state_probabilities(*given).eval()[30], [1, 0], atol=1e-12)
    assert pmm.math.hidden_viterbi(*given).eval().sum() == 50


def test_derivatives_at_a_chance_of_zero():
    """With two rows, the likelihood is linear in the chance p of moving."""
    p, logs = pt.dscalar(), np.log([[1, 1], [0.2, 0.6]])
    value = pmm.math.hidden_log_likelihood([1.0, 0], pt.stacklists([[1 - p, p], [0.0, 1.0]]), logs)
    slope = pt.grad(value, p)
    assert_allclose(pytensor.function([p], [slope, pt.grad(slope, p)])(0.0), [2, -4])


@pytest.mark.parametrize(
    ("initial", "matrix"),
    [([1.0, 0], [[1.2, -0.2], [0.3, 0.7]]), ([1.0, 0], P.T), ([1.0, 1], P), ([1.1, -0.1], P)],
)
def test_invalid_chances(initial, matrix):
    given = initial, np.array(matrix), np.zeros((5, 2))
    assert pmm.math.hidden_log_likelihood(*given).eval() == -np.inf
    assert np.isnan(pmm.math.hidden_state_probabilities(*given).eval()).all()
    assert (pmm.math.hidden_viterbi(*given).eval() == -1).all()
    assert (pm.draw(pmm.math.hidden_sample(*given)) == -1).all()


def test_only_the_functions_take_a_chain_that_can_be_killed():
    assert_allclose(
        pmm.math.hidden_log_likelihood([1, 0], P / 2, np.zeros((4, 2))).eval(), -np.log(8)
    )
    survival = pt.dscalar()
    killed = pmm.HiddenMarkov.dist([1, 0], P * survival, pm.Normal.dist([0, 1]), shape=4)
    assert pm.logp(killed, np.zeros(4)).eval({survival: 0.5}) == -np.inf
    with pytest.raises(AssertionError, match="sum 1"):
        killed.eval({survival: 0.5})


EMISSIONS = {
    "normal": lambda: pm.Normal.dist([0.0, 2.0], 1),
    "by time": lambda: pm.LogNormal.dist(np.arange(6)[:, None] * [0.1, 0.3], 1),
    "poisson": lambda: pm.Poisson.dist([0.5, 4.0]),
    "categorical": lambda: pm.Categorical.dist([[0.5, 0.3, 0.2], [0, 0.1, 0.9]]),
    "zero-inflated": lambda: pm.ZeroInflatedPoisson.dist(0.7, [1.0, 5.0]),
    "alike": lambda: pm.Normal.dist(1.0, 2),
}


@pytest.mark.parametrize("kind", EMISSIONS)
def test_any_emission_with_gaps(kind):
    y = pm.draw(
        pmm.HiddenMarkov.dist([0.3, 0.7], P, EMISSIONS[kind](), shape=(3, 6)), random_seed=1
    )
    logs = pm.logp(EMISSIONS[kind](), y[..., None]).eval() + np.zeros(2)
    y[0, 2] = y[1, 4:] = np.nan
    logs[np.isnan(y)] = 0
    expected = [in_logs([0.3, 0.7], P, own) for own in logs]
    for observed in y, pd.DataFrame(y), np.ma.masked_invalid(y):
        with pm.Model() as model:
            pmm.HiddenMarkov("y", [0.3, 0.7], P, EMISSIONS[kind](), observed=observed)
        assert_allclose(model.logp(sum=False)[0].eval(), expected)


def test_draws_follow_the_chain_in_each_member_of_a_batch():
    matrices, state = np.array([P, P[::-1]])[:, None], pm.DiracDelta.dist(np.array([0, 1]))
    series = pmm.HiddenMarkov.dist([0.3, 0.7], matrices, state, shape=(4000, 2, 3))
    y = pm.draw(series, random_seed=1)
    for k, matrix in enumerate(matrices[:, 0]):
        assert y[:, k, 0].mean() == pytest.approx(0.7, abs=0.03)
        moved = [y[y[:, k, 1] == s, k, 2].mean() for s in (0, 1)]
        assert_allclose(moved, matrix[:, 1], atol=0.04)
    assert pm.draw(pmm.HiddenMarkov.dist([1, 0], np.array([P] * 4), state, size=2)).shape == (2, 5)


def test_mistakes_are_named():
    normal = pm.Normal.dist([0, 1])
    for emissions, shape, message in [
        (normal, None, "needs its length"),
        (np.zeros(2), 5, "must be a .dist"),
        (pm.MvNormal.dist(np.zeros(2), np.eye(2)), 5, "several outcomes"),
        (pm.Normal.dist([0, 1, 2]), 5, "2 entries, not 3"),
    ]:
        with pytest.raises(pmm.ModelError, match=message):
            pmm.HiddenMarkov.dist([1, 0], P, emissions, shape=shape)


def regimes():
    y = pm.draw(
        pmm.HiddenMarkov.dist([0.5, 0.5], P, pm.Normal.dist([0, 3]), shape=(20, 30)), random_seed=2
    )
    y[::2, 20:] = np.nan
    with pm.Model(coords={"series": range(20), "time": range(30)}) as model:
        matrix = pm.Dirichlet("P", np.ones((2, 2)))
        emissions = pm.Normal.dist(pm.Normal("means", [0, 3], 0.5), 1)
        pmm.HiddenMarkov("y", [0.5, 0.5], matrix, emissions, observed=y, dims=("series", "time"))
    return model


@pytest.mark.slow
def test_habits():
    model = regimes()
    density = model.point_logps()["y"]
    assert "y ~ HiddenMarkov" in model.str_repr()
    for copy in clone_model(model), cloudpickle.loads(cloudpickle.dumps(model)):
        assert copy.point_logps()["y"] == density
    fit = pmm.laplace(model)
    assert (abs(fit.params - [*P.ravel(), 0, 3]) < 3.5 * fit.summary()["se"]).all()
    idata = fit.idata.isel(draw=slice(5))
    again = pm.sample_posterior_predictive(idata, model, progressbar=False, random_seed=1)
    assert again.posterior_predictive["y"].dims[2:] == ("series", "time")
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert idata.log_likelihood["y"].shape[2:] == (20,)
    drawn = pm.draw(pm.do(model, {"means": [50.0, 60.0]})["y"], random_seed=1)
    assert drawn.min() > 40 and pm.observe(model, {"y": drawn}).point_logps()["y"] < density
    assert pm.sample_prior_predictive(3, model).prior_predictive["y"].shape == (1, 3, 20, 30)


def test_a_mixture_of_chains_and_new_data():
    y = np.random.default_rng(0).normal(size=(4, 6))
    with pm.Model() as model:
        data, normal = pm.Data("data", y), pm.Normal.dist([0, 2])
        kinds = [pmm.HiddenMarkov.dist([1, 0], x, normal, shape=6) for x in (P, P[::-1])]
        pm.Mixture("mixed", [0.4, 0.6], kinds, observed=y)
        pmm.HiddenMarkov("plain", [1, 0], P, normal, observed=data)
        pm.set_data({"data": y[:2, :3]})
    logs = stats.norm.logpdf(y[..., None], [0, 2])
    each = [[in_logs([1, 0], x, own) for x in (P, P[::-1])] for own in logs]
    mixed, plain = (x.eval() for x in model.logp(sum=False))
    assert_allclose(mixed, special.logsumexp(each, axis=1, b=[0.4, 0.6]))
    assert_allclose(plain, [in_logs([1, 0], P, own[:3]) for own in logs[:2]])
    assert pm.draw(model["plain"]).shape == (2, 3) and pm.draw(model["mixed"]).shape == (4, 6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some donated buffers")  # from PyMC 5, for any simplex
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_every_sampler(sampler):
    pytest.importorskip(sampler)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(
        150, tune=150, model=regimes(), nuts_sampler=sampler, random_seed=1, **options
    )
    assert_allclose(idata.posterior["P"].mean(["chain", "draw"]), P, atol=0.1)


def test_laplace_counts_a_chain_in_a_potential_and_names_other_potentials():
    logs = stats.norm.logpdf(np.repeat([0.0, 3, 0, 3], 10)[:, None], [0, 3])
    with pm.Model() as model:
        stay = pm.Uniform("stay")
        matrix = stay * np.eye(2) + (1 - stay) * (1 - np.eye(2))
        pm.Potential("y", pmm.math.hidden_log_likelihood([0.5, 0.5], matrix, logs))
        pm.Binomial("other", 20, stay, observed=17)
        fit = pmm.laplace()
        pm.Potential("pull", -stay)
    p = fit.params["stay"]
    expected = in_logs([0.5, 0.5], [[p, 1 - p], [1 - p, p]], logs) + stats.binom.logpmf(17, 20, p)
    assert_allclose(fit.log_likelihood, expected)
    with pytest.warns(pmm.DataWarning, match="potential 'pull' for a prior"):
        pmm.laplace(model)


def hidden_case(steps, n=3):
    random = np.random.default_rng(steps)
    matrices = random.dirichlet(np.ones(n), (steps - 1, n))
    return random.dirichlet(np.ones(n)), matrices, random.normal(size=(steps, n))


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_short_chains_with_tiny_densities(steps):
    initial, matrices, logs = hidden_case(steps)
    paths = np.array(list(itertools.product(range(3), repeat=steps)))
    moves = matrices[np.arange(steps - 1), paths[:, :-1], paths[:, 1:]]
    terms = np.log(initial[paths[:, 0]] * moves.prod(axis=1)) + logs[np.arange(steps), paths].sum(
        axis=1
    )
    ours = pmm.math.hidden_log_likelihood(initial, matrices, np.stack([logs, logs - 1000]))
    assert_allclose(ours.eval(), special.logsumexp(terms) - [0, 1000 * steps])


@pytest.mark.slow
def test_a_hidden_chain_has_two_derivatives():
    random = np.random.default_rng(0)

    def slopes(*inputs):
        gradients = pt.grad(pmm.math.hidden_log_likelihood(*inputs), list(inputs))
        return pt.concatenate([gradient.ravel() for gradient in gradients])

    initial, matrices, logs = hidden_case(4)
    for inputs in ([initial, matrices, logs], [initial, matrices[0], logs]):
        for function in (pmm.math.hidden_log_likelihood, slopes):
            pytensor.gradient.verify_grad(function, inputs, rng=random)


def test_a_hidden_chain_of_100_000_steps():
    """With equal rows, the states are independent, and the likelihood is a mixture's."""
    chances, logs = np.array([0.2, 0.5, 0.3]), np.random.default_rng(0).normal(-5, 3, (100_000, 3))
    x = pt.dmatrix()
    value = pmm.math.hidden_log_likelihood(chances, np.tile(chances, (3, 1)), x)
    assert_allclose(value.eval({x: logs}), special.logsumexp(logs, axis=1, b=chances).sum())
    assert_allclose(
        pt.grad(value, x).eval({x: logs}), special.softmax(logs + np.log(chances), axis=1)
    )


def test_a_softmax_that_underflows_keeps_its_logarithm():
    logits = pt.dmatrix()
    densities = pt.log(pt.special.softmax(logits, axis=-1))
    value = pmm.math.hidden_log_likelihood([0, 1], np.eye(2), densities)
    assert value.eval({logits: [[0, -800]]}, mode="FAST_RUN") == pytest.approx(-800)


def test_chances_that_set_data_will_bring(uncompiled):
    y, moves = np.array([0.1, 2.2]), np.array([[0.9, 0.1], [0.2, 0.8]])
    with pm.Model() as model:
        with pytest.warns(pmm.DataWarning, match="Until pm.set_data"):
            later = pm.Data("P", np.zeros((2, 2)))
            pmm.HiddenMarkov("y", [0.5, 0.5], later, pm.Normal.dist([0, 2], 1), observed=y)
        logp = model.compile_logp()
        pm.set_data({"P": moves})
        exact = in_logs([0.5, 0.5], moves, stats.norm.logpdf(y[:, None], [0, 2]))
        assert logp({}) == pytest.approx(exact)
        pm.set_data({"P": 0.99 * moves})
        assert logp({}) == -np.inf
