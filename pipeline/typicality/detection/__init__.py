"""How rows become summaries, and summaries become scores, flags and reasons.

Start at `method`, the one interface that the engine sees. Each method is a folder, and is listed in `methods`.
The other modules serve every method: the sample, thresholds and p-values, groups, and the kinds of `finding`.
"""
