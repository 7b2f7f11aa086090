"""Suites from files: the two public ones, a TOML description, or a CSV table."""
