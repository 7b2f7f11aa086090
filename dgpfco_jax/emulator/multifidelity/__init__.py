"""Many low-fidelity runs and a few high-fidelity ones (Kennedy and O'Hagan 2000).

    levels          the runs of each fidelity, checked: the front end of both emulators
    model           the multi-fidelity model, and its prediction
    training        its training
    pilots          quick emulators of the low-fidelity runs
    scale_factors   the scale factor ρ of each low-fidelity prediction
    outliers        wild runs among the low-fidelity runs

The public arguments and the messages call the levels `cheaper` and "costly".
"""
