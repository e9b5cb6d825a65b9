"""A long horizon as windows that are solved side by side, and joined at a measured cost."""
