"""Fitting and optimising: propose points, have the driver run them, and judge them."""
