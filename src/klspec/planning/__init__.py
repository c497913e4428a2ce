"""Which steps to measure, and for how long."""
