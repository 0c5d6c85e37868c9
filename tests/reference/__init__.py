"""Random models of each family, set beside slow, plain answers.

`plain.py` and `shapes.py` import nothing of the package. Each family's module draws a model from a
seed, works out its answers by those plain means, and asks the package the same questions.
"""
