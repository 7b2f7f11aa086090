"""An emulator of spectra as other libraries expect it."""
