"""JSON Lines: one object on each line, whose keys are the columns.

Start at `json_reader`. `json_blocks` and `json_objects` parse blocks and single lines, and `json_shapes` finds types.
`json_arrays` makes such lines of a file that is one array of objects.
"""
