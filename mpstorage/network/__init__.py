"""The per-conductor network as arrays, its power flow and its sensitivities."""
