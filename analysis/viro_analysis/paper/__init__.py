"""The paper's figures and claims, from the results of the shipped job `paper`."""
