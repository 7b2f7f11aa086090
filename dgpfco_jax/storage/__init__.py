"""Fits and emulators on disk: netCDF files, and the checkpoints of a fit under way."""
