"""From a file or a frame to a design. A column passes each step once:

read     readers/              a `Table`, with the source's own types; a text file's model columns stay text
type     columns, cells, ids   numbers, dates, factors or labels, by the use that the model has for the column
formula  formula, evaluation   the terms, and the values of the code inside them
design   encoder, design       the matrices, sorted by subject; `learning` finds what the encoder remembers
checks   losses, cautions      warnings of a model that can be fitted, but would mislead
"""
