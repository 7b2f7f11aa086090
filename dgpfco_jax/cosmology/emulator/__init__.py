"""`PowerEmulator` and its parts."""
