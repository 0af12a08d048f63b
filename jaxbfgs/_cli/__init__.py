"""The command line."""

from jaxbfgs._cli.command import main

__all__ = ["main"]
