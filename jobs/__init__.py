"""The jobs that ship with viro-hpc."""
