"""Settings, job files and sweeps: from what a user wrote to a list of runs."""
