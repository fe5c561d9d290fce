"""What happens around the updates: stepping, sampling, schedules, units, pruning and reseeding."""
