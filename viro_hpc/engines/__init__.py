"""The models: each is a state that can be advanced. Nothing here knows of MPI or results."""
