"""The trainer, its state, and what happens around the updates: sampling, schedules, scaling, pruning and diagnostics."""
