"""From a file or a frame to typed columns.

`readers/` give a `Table` with the source's own types. `columns`, `cells` and `ids` then make numbers, dates, factors or
labels of a column, by the use that a model has for it.
"""
