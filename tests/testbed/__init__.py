"""What the black-box tests stand on: real nodes, real clients, and a client that writes its own bytes."""

import os

# boto3 behaves as `pip install boto3` leaves it. The AWS CLI keeps the CRT, as its version 2 does.
os.environ["BOTO_DISABLE_CRT"] = "true"

from .clients import Account, refused
from .cluster import Cluster
from .ledger import Ledger
from .loop import LoopDevice
from .node import Node, ballast
from .raw import Payload, RawClient, Request
from .util import GIB, KIB, MIB, checksum, random_bytes, unique_name, wait_until
from .wire import Connection, Response

__all__ = [
    "GIB",
    "KIB",
    "MIB",
    "Account",
    "Cluster",
    "Connection",
    "Ledger",
    "LoopDevice",
    "Node",
    "Payload",
    "RawClient",
    "Request",
    "Response",
    "ballast",
    "checksum",
    "random_bytes",
    "refused",
    "unique_name",
    "wait_until",
]
