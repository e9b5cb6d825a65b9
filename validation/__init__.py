"""The evidence: scripts that check public feeders and measure speed. See docs/evidence.md."""
