"""`PowerEmulator` and its parts.

`power` is what users hold. A call goes through `calls`, which takes its parameters by `naming`,
checks it against the `layout`, makes a `query` of it, and hands that to `prediction`. That joins
theory to the emulated `simulations`, gives each of the `kinds`, and carries them on by `extension`.

To train one, `training_spectra` gathers the runs, `physics` chooses the theory, and `training`
emulates what that leaves.
"""
