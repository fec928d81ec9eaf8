"""`python -m gpudiff`."""

from .cli import main

main(prog_name="gpudiff")
