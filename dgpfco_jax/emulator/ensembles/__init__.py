"""Clean an ensemble of runs for training: replicates, failed runs, gaps and wild runs.

replicates   several noisy curves for each run, averaged
gaps         runs that failed or stopped early
wild_runs    runs that are far from what the others predict
screening    which runs are kept, and the warnings that name the others
"""
