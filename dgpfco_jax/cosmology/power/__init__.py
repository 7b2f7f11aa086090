"""`PowerEmulator` and its parts, in the order in which a call passes through them.

    emulator      the class that users call
    call          from a call's arguments to its answer, in NumPy or in JAX; and `on_grid`
    domain        the names, units and ranges, and the `kinds` of spectrum
    conditions    the cosmologies converted, theory solved, and all that they must satisfy
    model         `log_power`: theory, and the corrections to it
    corrections   what a correction gives, how the errors add up, and baryonic feedback
    simulations   the correction that a suite makes, within its ranges and beyond them
    consensus     the correction that moves Goku towards other suites, with their disagreement

To train one, `data` gathers the spectra, `physics` chooses the theory and compares the two, and
`training` emulates their departure from theory. `analysis` validates it.
"""
