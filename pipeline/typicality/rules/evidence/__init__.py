"""The statistics that the rules rest on. Nothing here words a sentence or reports a fault.

slips       The odds that a label is a slip for another. `edits` and `trigrams` weigh the two sides.
forms       Labels that differ only in case, spacing, punctuation or encoding.
shapes      The pattern that a column of codes keeps to.
pairing     Which columns nearly fix which others.
links       Whether the exceptions to such a link are errors, or real. `linking` chooses the links to keep.
identities  The sums and products that the rows satisfy.
tails       How far a column's values can be expected to reach.
blamed      The cells that the local method blames, and the evidence against each.
segments    A part of the table that explains some exceptions.
"""
