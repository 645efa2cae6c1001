"""`python -m scanrig` is the `scanrig` command."""

from scanrig.cli.app import main

main()
