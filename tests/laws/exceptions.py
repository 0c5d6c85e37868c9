"""Where a law does not hold, and why. A key is a law, a family, and a question or an argument."""

from fnmatch import fnmatch

EXCEPTIONS = {
    "names multistate hazard_ratios": "its rows are coefficients, which a reference level names",
    "units multistate hazard_ratios": "a ratio is for one unit of its covariate, or of time",
    "names multistate time_ratios": "likewise",
    "inputs multistate time_ratios.*": "with one exit, it is the same for everyone",
    "weights multistate prevalence": "beyond 200 kinds of subject, an even sample stands for them",
    "names multistate prevalence": "likewise, and the sample follows the order of the levels",
    "weights multistate term": "a smooth is centred over rows, whatever their weights",
    "inputs transitions constants": "one that no arrow uses may serve a cost or an effect",
    "inputs multistate *.start": "constant rates give the same stay from any start",
    "inputs multistate misclassification.*": "without errors that have formulas, it is one matrix",
    "inputs multistate transition_probabilities.step": "constant rates are exact with any step",
    "inputs * transition_matrix.time_in_state": "without a tunnel, any time in a state is alike",
    "inputs compartment *.smoothed": "an ODE's states follow from its parameters, whatever is seen",
    "inputs compartment delays": "one that no report uses is still shown beside the states",
    "assumed * term": "without at=, it spans the data",
}


def excepted(law, family, what):
    return any(fnmatch(f"{law} {family} {what}", pattern) for pattern in EXCEPTIONS)
