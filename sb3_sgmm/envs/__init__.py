"""What the shipped suites need to make their tasks."""
