"""Speed and memory beside the peers: `python -m jobs.benchmark`."""
