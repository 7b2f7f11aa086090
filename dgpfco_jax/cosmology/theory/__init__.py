"""The theory layer: an emulator of CAMB's linear spectra and of HMcode-2020.

    design      the cosmologies at which CAMB is run
    camb_run    one run, on the `grid`
    run_cache   all runs, with a cache
    building    from those to a `Theory`
    inputs      the physical quantities that its Gaussian processes take
    model       its arithmetic; `values`, at some k and z; and their `errors`
    shipped     the one for Mira-Titan's region, which comes with the package

Only `camb_run` needs CAMB.
"""
