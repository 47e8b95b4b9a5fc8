"""The R package's side of the command line. It is private, and changes together with that package."""

from ngme.cli.r.serving import serve

__all__ = ["serve"]
