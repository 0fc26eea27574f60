"""The regions that predict one column: growing the trees, sending rows down them, and what each region expects."""
