"""Solving the Pyomo model."""
