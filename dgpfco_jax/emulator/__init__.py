"""Emulate curves at new parameters: principal components, and a Gaussian process for each.

One set of runs:

    training_set    what users train on, checked
    training        from that to `tables`, with a `process` for each component

Cheap guesses, whose difference from the costly runs is what is emulated:

    runs, baseline  the two sorts that users give: cheaper sets, and a function or an emulator
    ladder          the prediction, as a sum over the levels
    climbing        its training, with the `trust` of each guess and the `screening` of cheap runs

A call of an `emulator` finds its parameters' `labels`, checks its `inputs`, and runs the
`curve_model` through `packed`: in NumPy, or compiled and in `double` precision.
"""
