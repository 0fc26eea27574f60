"""One file for each kind of fault. A kind may have several rules, one for each sort of evidence."""
