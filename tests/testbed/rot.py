"""Damage to what a node has stored, behind its back."""

import os
from pathlib import Path


def flip_a_bit_of(body: bytes, disks: list[Path], most: int) -> list[Path]:
    """Spoils `body` on up to `most` of the disks that hold its start, and returns those."""
    spoiled: list[Path] = []
    for disk in disks:
        offset = disk.read_bytes().find(body[:64])
        if offset >= 0 and len(spoiled) < most:
            with disk.open("r+b") as device:
                os.pwrite(device.fileno(), bytes([body[100] ^ 1]), offset + 100)
                os.fsync(device.fileno())
            spoiled.append(disk)
    assert spoiled
    return spoiled
