"""The likelihood of a subject with no process, as an integral over the random effects."""
