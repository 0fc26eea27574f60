"""Why was this row flagged? From `core`'s blame to a finding, an expected value and a sentence.

Start at `explainer`, which reads as the steps. `doubts` turns each blamed term into a doubt about a cell, `peers` holds
that doubt against the fitted rows that share a category with it, and `extremes` describes a row with no cell to blame.
All of that is data, declared in `verdicts`. `sentences` alone makes words of it.
"""
