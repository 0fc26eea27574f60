"""Run the commands on separate hosts, and hold every result to that of a local run.

Start at `__main__`. `network` makes the hosts, `cluster` starts Dask on them, and `journal` notes what the scheduler
does. `cases` lists what is run, `tables` makes the input, `bucket` carries files to and from S3, and `compare` judges.
"""
