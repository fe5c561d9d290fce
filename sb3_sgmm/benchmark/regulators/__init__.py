"""``regulate`` against tuned PID controllers, on TargetGym's plants and on the project's process loops."""
