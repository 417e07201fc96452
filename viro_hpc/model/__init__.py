"""What is simulated: expressions, cells, fields and rules. It needs neither Numba nor MPI."""
