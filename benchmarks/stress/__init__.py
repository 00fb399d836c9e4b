"""Awkward random problems, and the rules that judge their answers."""
