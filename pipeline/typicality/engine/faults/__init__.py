"""How a pass over the rows finds their faults. `rules` knows what a fault is, and this knows where the rows are.

fault_pass    The three stages, as one graph. Start here.
checking      The first two: check each block as it is scored, then judge the rows that must be seen together.
finishing     The third: with all the counts known, confirm each fault and write it.
block_rows    A block, as the rules take it. `cells` reads the text and the digests of its cells.
block_faults  The faults of a block, in words. `origins` places them, and `dismissal` leaves some out.
tally         The faults, gathered by column and kind.
"""
