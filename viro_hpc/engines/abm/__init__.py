"""The lattice agent model. docs/method.md explains how it skips steps without events."""
