"""What `graph/versions.py` assumes of PyMC's internals. A failure means that PyMC has changed."""

import inspect

import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import Competence
from pytensor.compile.ops import wrap_py

from pmc_markov.graph import versions
from tests.checks import find_map


def test_a_step_can_see_what_pymc_does_not_tell_it(monkeypatch, uncompiled):
    seen = {}

    class Spy(pm.Metropolis):
        name = "spy"

        def __init__(self, *args, note=None, **kwargs):
            seen.update(options=versions.options_for_steps(), steps=versions.steps_being_built())
            super().__init__(*args, **kwargs)

        @staticmethod
        def competence(var, has_grad):
            seen["models"] = versions.models_being_sampled()
            return Competence.IDEAL

    with pm.Model() as model:
        pm.Poisson("n", 3)
    home = "pymc.sampling.mcmc" if versions.PYMC_6 else "pymc"
    monkeypatch.setattr(f"{home}.STEP_METHODS", [Spy])
    quick = {"tune": 0, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    pm.sample(2, model=model, spy={"note": 1}, **quick)
    assert seen["models"] == [model], "assign_step_methods no longer has a variable `model`"
    assert seen["options"].get("spy") == {"note": 1}, "instantiate_steppers has changed"
    assert [type(step) for step in seen["steps"]] == [Spy]


def test_an_op_can_tell_that_find_map_is_its_caller(uncompiled):
    seen = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def spy(x):
        seen.append(versions.is_finding_map())
        return x

    with pm.Model() as model:
        pm.Normal("y", spy(pm.Normal("x")), observed=1.0)
    find_map(model, method="Powell")
    assert seen and all(seen), "pm.find_MAP no longer runs its own optimiser"

    def find_MAP(model):
        model.point_logps()

    find_MAP(model)
    assert not seen[-1]


def test_the_target_of_nuts_can_be_moved(uncompiled):
    with pm.Model():
        pm.Normal("x")
        built, moved, unmoved = (pm.NUTS(target_accept=x) for x in (0.3, 0.9, 0.9))
    versions.set_target_accept(moved, 0.3)
    for step in (built, moved, unmoved):
        step.step_adapt.update(0.6, True)
    sizes = [step.step_adapt.current(True) for step in (built, moved, unmoved)]
    assert sizes[0] == sizes[1] != sizes[2], "NUTS no longer keeps its target in step_adapt._target"


def test_every_hook_for_the_progress_bar_is_copied():
    copied = vars(versions.with_nuts_progress(type("Step", (), {})))
    hooks = [name for name, _ in inspect.getmembers(pm.NUTS) if "progressbar" in name]
    assert hooks and set(hooks) <= set(copied)
