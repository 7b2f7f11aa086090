"""Small tools that every layer uses. They know nothing of curves, files or cosmology."""
