"""The theory layer: an emulator of CAMB's linear spectra and of HMcode-2020.

    design      the cosmologies at which CAMB is run
    camb_run    one run, on the `grid`
    run_cache   all runs, with a cache
    building    from those to a `Theory` of Gaussian processes, for a user's region
    inputs      the physical quantities that those take
    model       its arithmetic; `values`, at some k and z; and their `errors`

The theory that is `shipped` with the package covers a far wider region:

    wide_design, wide_building    its runs, and how it is built
    network, network_training     what stands for the boost's Gaussian process there
    epochs                        the inputs of its networks
    feedback                      HMcode's baryons, which any emulator can borrow from it

Only `camb_run` needs CAMB.
"""
