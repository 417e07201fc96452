"""The mathematics of the continuum models. Nothing here needs a simulation."""
