"""From a formula and typed columns to the rows and matrices of a model.

formula, evaluation   the terms, and the values of the code inside them
learning, encoder     what a fit remembers of types, levels and knots, and the matrices that come of it
assembly, rows        those matrices, sorted by subject, with any `follow_up` for an event
losses, cautions      warnings of a model that can be fitted, but would mislead
"""
