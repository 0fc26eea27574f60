"""Excel and OpenDocument workbooks. One sheet is read, and its cells are typed as those of a CSV file are.

Start at `sheet_reader`. `container` checks the file, and `calamine_process` turns it into a `grid` of text.
`sheet_choice` says which sheet is meant, `sheet_table` finds the table on it, and `addresses` names its cells.
"""
