"""Spreading runs over ranks, stopping and resuming. Nothing here knows any biology."""
