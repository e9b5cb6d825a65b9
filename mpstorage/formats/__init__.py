"""Feeders, tables, studies and results, read from and written to files."""
