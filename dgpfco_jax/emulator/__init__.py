"""Emulate curves at new parameters: principal components, and a Gaussian process for each.

`training_set` checks what users train on, and `training` turns it into `tables`, with one
`process` for each component. `emulator` is what users hold. Its calls read their arguments through
`inputs`, and run in float64 through `double`.
"""
