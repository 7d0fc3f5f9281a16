"""`python -m distrecon` is the command line."""

from distrecon.cli import main

main()
