"""Carry a folder between the desk and S3: `python -m jobs.hosts.bucket up|down FOLDER`."""

import sys

import fsspec

BUCKET = "tables"


def main(direction: str, folder: str) -> None:
    s3 = fsspec.filesystem("s3")
    if direction == "up":
        s3.makedirs(BUCKET, exist_ok=True)
        s3.put(f"local/{folder}", f"{BUCKET}/{folder}", recursive=True, batch_size=2)
    else:
        s3.get(f"{BUCKET}/{folder}", f"fetched/{folder}", recursive=True, batch_size=2)


if __name__ == "__main__":
    main(*sys.argv[1:])
