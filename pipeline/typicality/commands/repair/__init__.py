"""`repair`: write a table again with its faults mended. Start at `flow`."""
