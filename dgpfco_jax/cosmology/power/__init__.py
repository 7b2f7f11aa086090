"""`PowerEmulator` and its parts. A call passes through the first four.

    emulator      what users hold, and `evaluate`: from a call's arguments to its answer
    domain        its names, units and ranges
    arithmetic    the call on arrays, in NumPy or in JAX
    model         `log_power`: the spectrum, from a model, a cosmology and a place
    place         the k and z of a call, with theory's and the `simulations`' tables ready there
    kinds         total matter, P_cb and the rest; `extension`, beyond the suite's k and z
    uncertainty   the error of a prediction

To train one, `data` gathers the spectra, `physics` chooses the theory, `plausibility` compares the
two, and `training` emulates what theory leaves. `analysis` validates it.
"""
