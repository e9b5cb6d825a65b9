"""A planner's questions, each a loop over ordinary solves."""
