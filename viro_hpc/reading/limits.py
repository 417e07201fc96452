"""Sizes past which a file is refused before any memory is spent on it."""

TOML_BYTES = 4_000_000
TABLE_BYTES = 50_000_000
TABLE_LINES = 1_000_000
NESTING = 16
PIXELS = 25_000_000
VOXELS = 200_000_000
