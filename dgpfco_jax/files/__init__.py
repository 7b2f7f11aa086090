"""Reading text as people save it, and writing so that no work is lost."""
