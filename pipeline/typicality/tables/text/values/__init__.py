"""What a cell's text stands for: a number with a unit, or a length of time."""
