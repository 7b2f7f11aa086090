"""Small tools that every layer uses. They know nothing of curves, formats or cosmology."""
