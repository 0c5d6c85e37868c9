"""The distribution `HiddenMarkov`, and the Ops behind it and `pmm.math.hidden_*`."""
