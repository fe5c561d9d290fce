"""A trained mixture as NumPy arrays in the user's units, with names."""
