"""Loops over solve and replay."""
