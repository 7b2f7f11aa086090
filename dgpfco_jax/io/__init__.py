"""Everything on disk: saved fits and emulators, downloads, suites, and each code's format."""
