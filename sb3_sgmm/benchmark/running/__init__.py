"""From a suite to stored results: what to run, where, and how it is scored."""
