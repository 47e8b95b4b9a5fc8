"""From a formula and typed columns to the rows and matrices of a model.

formula, algebra, syntax     a formula's parts, and the terms of each
random_terms, independence   its brackets with a bar, and the correlations that they leave out
groupings, visits            the subject among the grouping factors, and the visits of repeated measures
expression, evaluation       the code inside a term, and its values; `vocabulary` lists what it may call
description, learning        which columns a fit needs, and what it remembers of their types, levels and knots
encoder, terms               the matrices that come of that
request, design              the encoders of all outcomes and causes together
assembly, rows               those matrices as one row a measurement, sorted by subject
causes, joining, follow_up   each subject's follow-up for an event, from the visits' table or the event's own
history, between             the designs that a hazard needs at any time
losses, cautions             warnings of a model that can be fitted, but would mislead
from_arrays, array_rows      the same rows from a wrapper's arrays, with no formula
"""
