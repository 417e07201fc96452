"""`python -m viro_hpc` is the `viro` command."""

from viro_hpc.cli import main

main()
