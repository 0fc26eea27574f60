"""Finding, reading and writing tables, with no knowledge of polynomials."""
