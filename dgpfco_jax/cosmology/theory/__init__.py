"""The theory layer: an emulator of CAMB's linear spectra and of HMcode-2020.

model       its arithmetic, as far as that needs no k and z
values      its spectra at some k and z, and their errors
shipped     the theory that comes with the package, which `_build` makes
building    a theory of Gaussian processes for a user's region; only this needs CAMB
"""
