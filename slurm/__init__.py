"""The batch template and site scripts that ship with viro-hpc."""
