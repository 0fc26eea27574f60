"""From the rows of some batches to their outlines, in a pass that is made anyway. Start at `sampling`."""
