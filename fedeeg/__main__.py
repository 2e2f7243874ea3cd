"""`python -m fedeeg`."""

from fedeeg.cli import main

main()
