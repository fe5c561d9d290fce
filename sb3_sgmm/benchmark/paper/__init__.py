"""The choices that the paper leaves open, and the search among them."""
