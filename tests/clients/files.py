"""Copies a directory in and out with s3fs, and uses the copy as a file system: files.py BUCKET FROM TO."""

import sys
from pathlib import Path

import s3fs

bucket, source, destination = sys.argv[1:]
fs = s3fs.S3FileSystem()
fs.put(source, f"{bucket}/first", recursive=True)
# A recursive `mv` also tries to copy the directories, which are no objects, and gives up at their 404.
fs.cp(f"{bucket}/first", f"{bucket}/second", recursive=True)
fs.rm(f"{bucket}/first", recursive=True)
fs.get(f"{bucket}/second", destination, recursive=True)
assert fs.ls(bucket) == [f"{bucket}/second"]

large = Path(source, "large.bin").read_bytes()
# An append to a large object copies it as a part.
with fs.open(f"{bucket}/second/large.bin", "ab") as file:
    file.write(b"more")
with fs.open(f"{bucket}/second/large.bin") as file:
    file.seek(len(large) - 100)
    assert file.read() == large[-100:] + b"more"
fs.rm(f"{bucket}/second", recursive=True)
