"""The method `local`: find the wrong cell in a raw table, and say what it should have been.

Start at `method`. Its summary is a sample and a census, from which the package `columns` says what each column is.
The `layout` turns those columns into the terms that are fitted. `prediction` says what to expect of each term, and
`core` turns that into odds, a score and blame. `detector` scores a table's rows with it, `explaining` says why a row
was flagged, and `fit` holds one detector for each group.
"""
