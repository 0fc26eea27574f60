"""Compile kernels ahead of their use, in other processes, since Numba compiles only one at a time in each.

    catalogue   The kernels that jobs are known to use, with their argument types, from `catalogue.txt`.
    pool        Starts the processes, hands out the catalogue's entries, and ends the processes. Start here.
    process     What each of those processes runs.

All this only saves time. A kernel that is not listed, or whose process fails, is compiled where it is called.
"""
