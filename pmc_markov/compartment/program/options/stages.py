"""The argument `stages`: a compartment as a chain of hidden ones, so that its stay is Erlang.

The compartment's own name becomes a definition, which is the sum of its stages.
"""

from collections.abc import Collection, Iterator, Mapping

from pmc_markov.compartment.program.statements import Movement
from pmc_markov.core.errors import DataWarning, ModelError, check_known, listing, warn
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.definitions import Definitions
from pmc_markov.expressions.trees import build
from pmc_markov.tables.states import label

Stages = Mapping[str, list[str]]  # the names of each divided compartment's stages, in order


def read_stages(stages: Mapping[str, int] | None, compartments: Collection[str]) -> Stages:
    """Check the argument `stages`, and name the stages. A compartment with just one is left out."""
    if not isinstance({} if stages is None else stages, Mapping):
        raise ModelError("stages must be a dict, such as {'E': 3}.")
    found = {}
    for name, number in ((label(name), x) for name, x in (stages or {}).items()):
        check_known(name, compartments, "stages names", "compartment")
        check_limit("states", count := whole_number(f"The number of stages of {name!r}", number))
        if count > 1:
            found[name] = [f"{name} (stage {k + 1})" for k in range(count)]
    return found


def _ending(flows: list[Movement], compartment: str) -> Movement:
    """Return the first flow that leaves a compartment, which is the one that ends its stay."""
    for flow in flows:
        if flow.source == compartment != flow.target and flow.number is None:
            return flow
    raise ModelError(f"stages divides {compartment!r}, but no flow leaves it to end the stay.")


def _parts(flow: Movement, stages: Stages, ends_stay: bool) -> Iterator[Movement]:
    """Yield the moves between stages that make up a flow. The last keeps the flow's name."""
    sources, targets = (stages.get(end, [end]) for end in (flow.source, flow.target))
    if ends_stay:
        flow = flow._replace(rate=build("n * r", n=len(sources), r=flow.rate))
    for k, source in enumerate(sources):
        is_last = k == len(sources) - 1
        # A move to another stratum of the same compartment keeps its stage.
        target = source if flow.source == flow.target else targets[0]
        name = flow.name if is_last else f"{flow.name} (stage {k + 1})"
        part = flow._replace(name=name, source=source, target=target)
        if ends_stay and not is_last:
            part = part._replace(target=sources[k + 1], matrix=None, is_counted=False)
        yield part


def _warn_of_branching(ending: Movement, flows: list[Movement], definitions: Definitions) -> None:
    """Warn if another exit's rate shares a name with the `ending`'s, as when the two are shares."""
    names = set(Program([ending.rate], definitions).inputs) - {"time", "t"}
    for flow in (x for x in flows if x.source == ending.source != x.target and x is not ending):
        if shared := sorted(names.intersection(Program([flow.rate], definitions).inputs)):
            warn(
                f"{ending.arrow!r} and {flow.arrow!r} both use {listing(shared)}. But only the "
                "first ends a stay that has stages. The other acts in every stage, so the rates no "
                "longer give the shares. To send a fixed share each way, branch on the way in.",
                DataWarning,
            )


def staged(flows: list[Movement], stages: Stages, definitions: Definitions) -> list[Movement]:
    """Return the flows between stages, for `flows` between whole compartments."""
    endings = [_ending(flows, compartment).name for compartment in stages]
    for ending in (flow for flow in flows if flow.name in endings):
        _warn_of_branching(ending, flows, definitions)
    return [part for flow in flows for part in _parts(flow, stages, flow.name in endings)]
