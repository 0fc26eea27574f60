"""The commands that a scheduler runs on each new delivery. Start at `update`."""
