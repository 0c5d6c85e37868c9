"""The text that a printed compartment or state-space model shows."""

from pmc_markov.compartment.data.reading import FilteredArguments
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.runs import BLOCK_NOTE
from pmc_markov.core.errors import listing
from pmc_markov.inference.parameters import Parameters


def describe(likelihood: SeriesLikelihood, arguments: FilteredArguments) -> str:
    """The model's size, its equations, its strata, how it is fitted, and its default priors."""
    ensemble, first = likelihood.ensemble, likelihood.ensemble.first
    steps, notes = likelihood.describe()
    sizes = f"{len(ensemble.groups):,} groups, " * bool(ensemble.groups)
    sizes = (
        "no data" if arguments.data is None else f"{sizes}{len(ensemble.observed):,} rows{steps}"
    )
    lines = [f"{sizes}, states {listing(first.program.visible, 100)}"]
    if arguments.refined > 1:
        lines.append(f"Fitting has shortened the steps to {first.calendar.dt:.3g}.")
    if (origin := first.calendar.clock).origin is not None:
        lines.append(f"Time is in {origin.unit} since {origin.text(0)}.")
    for name in ("flows", "step", "observe"):
        lines += [f"  {key}: {text}" for key, text in vars(arguments).get(name, {}).items()]
    program = first.program
    lines += [
        f"  {key}: {text} people" for key, text in (vars(arguments).get("counts") or {}).items()
    ]
    lines += [f"{name} has {len(stages)} stages." for name, stages in program.stages.items()]
    lines += [
        f"{x.name} has a delay of 0 to {len(x.chances) - 1}." for x in program.delays.values()
    ]
    lines += [f"{x.name} takes a step after every {x.every:g}." for x in program.walks.values()]
    if first.strata.column:
        lines.append(f"Each has a count by {first.strata.column}: {listing(first.strata.labels)}.")
        if common := [name for name in first.program.latent if name not in first.names.by_stratum]:
            lines.append(f"All strata share {listing(common)}; specific= would give each its own.")
    lines += notes + [BLOCK_NOTE] * first.strata.block
    if ensemble.specific:
        kind = "group" if ensemble.groups else first.strata.column
        lines.append(f"Each {kind} has its own {listing(ensemble.specific)}.")
    return "\n".join(lines + Parameters(first.names.parameters, first.bounds).describe_priors())
