"""Users' curves, checked and in one form: a suite of curves, each made of sources."""
