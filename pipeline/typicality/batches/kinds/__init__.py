"""One file for each kind of problem. Each has `problems(case)`, and `judge` says in which order they are asked."""
