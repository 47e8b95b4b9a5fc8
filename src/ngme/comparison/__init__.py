"""Whether fits are nested, and the tests between them."""
