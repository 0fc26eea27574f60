"""Is this delivery like the earlier ones?

Start at `judge`. A batch becomes an `outline`, and that becomes `figures`. The `history` keeps both, and gives each
figure its usual `band`. Each kind of problem is a file in `kinds`.
"""
