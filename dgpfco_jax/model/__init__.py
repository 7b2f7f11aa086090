"""DGP.FCO and GP.FCO as NumPyro model functions: the one statement of the density."""
