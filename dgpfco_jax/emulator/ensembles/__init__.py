"""Ensembles as simulators really leave them, made fit to train on.

replicates   several noisy curves for each run, averaged
gaps         runs that failed or stopped early
wild_runs    runs that are far from what the others predict
screening    which runs are kept, and the warnings that name the others
"""
