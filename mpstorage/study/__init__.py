"""What the user asks and what the user gets."""
