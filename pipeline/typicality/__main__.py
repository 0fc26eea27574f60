"""`python -m typicality`."""

from typicality.cli import main

main()
