"""``python -m jaxbfgs``."""

from jaxbfgs._cli import main

main()
