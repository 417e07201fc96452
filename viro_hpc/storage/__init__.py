"""Checkpoints and results in HDF5. docs/formats.md describes what is stored."""
