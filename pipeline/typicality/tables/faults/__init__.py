"""The table of faults on disk. `faults_file` has its columns and writes it, and `fault_reader` reads it back."""
