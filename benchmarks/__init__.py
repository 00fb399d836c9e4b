"""Measurements of speed, regret and robustness, run from a checkout. See README.md here."""
