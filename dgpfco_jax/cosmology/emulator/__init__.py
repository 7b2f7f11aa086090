"""`PowerEmulator` and its parts.

`power` is what users hold. A call goes through `calls`, which checks it against the `layout`,
makes a `query` of it, and hands that to the arithmetic in `prediction`.
"""
