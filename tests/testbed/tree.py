"""A directory of awkward files, for clients to copy in and out."""

from pathlib import Path

from .util import KIB, MIB, checksum, random_bytes

# Above 8 MiB the AWS clients upload in parts, and download by ranges.
FILES = {
    "empty": 0,
    "one byte": 1,
    "a+b=c&d%20e?f#g.txt": 100,
    "naïve/日本語/😀.bin": 70 * KIB,
    "deep/er/and/deeper/file": MIB + 1,
    "<tag>'quote\".xml": 5,
    "large.bin": 20 * MIB + 3,
}


def write_tree(top: Path) -> Path:
    for name, size in FILES.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(random_bytes(size, name))
    return top


def tree_digests(top: Path) -> dict[str, str]:
    return {
        str(path.relative_to(top)): checksum("sha256", path.read_bytes()) for path in top.rglob("*") if path.is_file()
    }
