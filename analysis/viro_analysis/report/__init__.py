"""The analysis of a whole job: its datasets, its figures and one HTML page."""
