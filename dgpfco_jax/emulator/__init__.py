"""Emulate curves at new parameters: principal components, and a Gaussian process for each."""
