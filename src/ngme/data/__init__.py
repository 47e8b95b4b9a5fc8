"""Tables and formulas in, sorted arrays out."""
