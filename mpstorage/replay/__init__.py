"""Stepping a schedule through OpenDSS and comparing."""
