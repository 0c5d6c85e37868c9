"""The one way through time: finding events in the text of a model, and steps that heed them."""
