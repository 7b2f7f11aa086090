"""`PowerEmulator` and its parts. A call passes through the first five, in order.

    emulator      the class that users call; `on_grid` is the same with k and z fixed
    evaluation    from a call's arguments to its answer
    domain        the names, units and ranges
    arithmetic    the call on arrays, in NumPy or in JAX
    model         `log_power`: the spectrum, from a model, a cosmology and a place
    place         the k and z of a call, with the tables of theory and `simulations` prepared there
    kinds         total matter, P_cb and the rest; `extension`, beyond the suite's k and z
    uncertainty   the error of a prediction

To train one, `data` gathers the spectra, `physics` chooses the theory, `plausibility` compares the
two, and `training` emulates their residual from theory. `analysis` validates it.
"""
