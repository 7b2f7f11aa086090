"""Suites from files: the public ones, a TOML description, or a table of curves."""
