"""The pandapower extension."""
