"""What is each column: a quantity, a category, a time or an identifier, and which of its values mean "missing"?

A `feature` is a column as its type shows it, and the `census` counts what a sample would miss. From those and a sample,
`roles` says what each column is, with the help of `hints`, `codes` and `identifiers`. Start at `profile`, which holds
the result. `words` is about text among numbers, `times` and `monthdays` about what times tell, `spelling` about labels
that are nearly alike, and `phrases` writes a column's values for a person.
"""
