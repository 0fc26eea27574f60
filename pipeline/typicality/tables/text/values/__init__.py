"""What the text of a cell stands for: a number, a time, a length of time or an amount with a unit.

Start at `inference`, which settles a column's type from the `spellings` of its values. `time_columns` does the same for
times: `time_shapes` lists their spellings, and `time_fields` does the arithmetic on arrays.
"""
