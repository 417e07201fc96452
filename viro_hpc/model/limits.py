"""Sizes past which a model is refused before anything is compiled."""

CHARACTERS = 1_000
PARTS = 200
NESTING = 30
PARAMETERS = 200
CELLS = 12
FIELDS = 8
RULES = 64
PRODUCTS = 8
EXTENDS = 16
