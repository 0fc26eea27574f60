"""Find the unusual rows in tables of any size."""
