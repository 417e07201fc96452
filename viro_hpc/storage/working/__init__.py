"""The files that ranks write while a job runs: finished runs, and checkpoints."""
