"""The optimisation problem as Pyomo blocks."""
