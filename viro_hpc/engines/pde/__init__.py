"""The continuum models, in finite volumes."""
