"""Optimal multi-period storage dispatch on unbalanced feeders, validated in OpenDSS."""
