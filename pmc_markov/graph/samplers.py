"""The samplers that run on a PyMC model: PyMC's step methods, nutpie, and sequential Monte Carlo.

Each is a `Sampler`, which `sampling.sample_checked` drives.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations

from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Options
from pmc_markov.graph import versions
from pmc_markov.graph.processes import stopped_whole, without_rerunning_main
from pmc_markov.graph.sampling import THINNING, Effort
from pmc_markov.graph.types import Groups, PyMCModel
from pmc_markov.graph.versions import pm

_TUNE, _NUTPIE_TUNE = 1000, 400
# For a whitened posterior, only the step size need be learned. Chains start as far apart as its
# draws are, and a lower acceptance saves gradients. At 0.8 or less, a weak rate's tail diverges.
_QUICK = Effort({"tune": 150, "target_accept": 0.85, "init": "jitter+adapt_diag"}, is_shortcut=True)
_CAREFUL = {"target_accept": 0.99}  # for a posterior with a long tail, in which 0.97 still diverges
# These are expected, and say nothing of the result. An overflow is counted as a divergence.
_HARMLESS = "QuadPotentialFullAdapt is an experimental|There are not enough devices|overflow enc"


def _thinned(groups: Groups, step: int) -> Groups:
    """Every `step`-th draw. One counts as divergent if any that it stands for was."""
    result = dict(groups)
    for name in (name for name in groups if "draw" in groups[name].dims and step > 1):
        kept = groups[name].isel(draw=slice(step - 1, None, step))
        result[name] = kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
        if "diverging" in kept:
            flags = groups[name]["diverging"].values
            merged = flags.reshape(len(flags), -1, step).any(axis=2)
            result[name] = result[name].assign(diverging=(("chain", "draw"), merged))
    return result


class PyMCSampler:
    """`pm.sample`. The model is built only when a first try needs it."""

    def __init__(
        self, build: Callable[[], PyMCModel], efforts: Sequence[Effort], name: str | None = None
    ) -> None:
        self._build, self.efforts, self.name = build, efforts, name
        self.shows_progress = False  # of the pointwise terms, where each takes a filter

    @cached_property
    def model(self) -> PyMCModel:
        """The model that is sampled."""
        return self._build()

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        usual = {"tune": _TUNE, "nuts_sampler": "pymc", "compute_convergence_checks": False}
        with ignoring(_HARMLESS), stopped_whole(), without_rerunning_main():
            given = usual | effort.settings | options
            idata = pm.sample(draws * effort.thinning, model=self.model, **given)
        return _thinned(versions.from_idata(idata), effort.thinning)

    def finish(self, groups: Groups) -> Groups:
        """Add the pointwise log-likelihoods that LOO needs."""
        if "log_likelihood" in groups:
            return groups
        idata = versions.to_idata(groups)
        pm.compute_log_likelihood(idata, model=self.model, progressbar=self.shows_progress)
        return versions.from_idata(idata)


def nuts(
    build: Callable[[], PyMCModel], given: Options, aim: float, dense: bool, whitened: bool = False
) -> PyMCSampler:
    """NUTS by `pm.sample`, unless the user's options, `given`, name another step method.

    `aim` is its usual `target_accept`. If `dense`, it learns a full mass matrix. A `whitened`
    posterior is nearly a standard normal, so its first try has little tuning.
    """
    is_pymcs = given.get("nuts_sampler", "pymc") == "pymc" and "step" not in given
    init = {"init": "adapt_full"} if dense and is_pymcs else {}
    usual = {} if "step" in given or "nuts" in given else {"target_accept": aim}
    efforts = [Effort(init | usual), Effort(init | _CAREFUL, THINNING)]
    quick = [_QUICK] if whitened and is_pymcs and not dense else []
    return PyMCSampler(build, quick + efforts, None if "step" in given else "NUTS")


class Nutpie(PyMCSampler):
    """nutpie's NUTS, for a gradient that costs less than a call from Python.

    It learns a mass matrix of low rank, which follows a ridge. Chains start at the model's initial
    point with no jitter, which could land them by another maximum.
    """

    def __init__(self, build: Callable[[], PyMCModel], aim: float) -> None:
        efforts = [Effort({"target_accept": aim}), Effort(_CAREFUL), Effort(_CAREFUL, THINNING)]
        super().__init__(build, efforts, "nutpie")
        self._compiled = None

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        import nutpie

        model, tune = self.model, options.get("tune", _NUTPIE_TUNE)
        with ignoring(_HARMLESS), stopped_whole():
            self._compiled = self._compiled or nutpie.compile_pymc_model(model, jitter_rvs=set())
            trace = nutpie.sample(
                self._compiled,
                draws=draws * effort.thinning,
                tune=max(tune, 1),
                chains=options["chains"],
                cores=options["cores"],
                seed=options["random_seed"],
                progress_bar=bool(options.get("progressbar", True)),
                save_warmup=False,
                **versions.low_rank_adaptation(nutpie.sample),
                **effort.settings,
            )
        groups = versions.from_idata(trace)
        posterior = groups["posterior"][[x.name for x in (*model.free_RVs, *model.deterministics)]]
        labels, dims = coords_and_dims_for_inferencedata(model)
        observed = {name: (dims[name], x) for name, x in find_observations(model).items()}
        data = xr.Dataset(observed, {dim: labels[dim] for name in observed for dim in dims[name]})
        stats = groups["sample_stats"].rename(logp="lp")
        found = {"posterior": posterior, "sample_stats": stats, "observed_data": data}
        return _thinned(found, effort.thinning)


class SequentialMonteCarlo(PyMCSampler):
    """`pm.sample_smc`. A simulator's graph only calls Python functions, so it is not compiled."""

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        given = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "compute_convergence_checks": False}
        given |= {name: x for name, x in options.items() if name not in ("tune", "nuts_sampler")}
        with stopped_whole(), without_rerunning_main():
            return versions.from_idata(pm.sample_smc(draws, model=self.model, **given))

    def finish(self, groups: Groups) -> Groups:
        return {name: groups[name] for name in ("posterior", "observed_data")}
