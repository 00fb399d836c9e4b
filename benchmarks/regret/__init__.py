"""Regret against other agents, on the same instances."""
