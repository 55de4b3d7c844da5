"""All that a client can read from a frozen data set, in a form that JSON keeps."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from botocore.exceptions import ClientError

from .clients import Account
from .node import Node

ROOT = Account("FROZENDATASET", "this-secret-protects-nothing")
CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
SETTINGS = ["acl", "cors", "encryption", "lifecycle_configuration", "policy", "tagging", "versioning"]


def frozen_node(directory: Path) -> Node:
    return Node(directory, disks=3, disk_size="64MiB", root=ROOT)


def inventory(s3: Any) -> Any:
    found = {bucket["Name"]: _bucket(s3, bucket["Name"]) for bucket in s3.list_buckets()["Buckets"]}
    return json.loads(json.dumps(found, default=str))


def _bucket(s3: Any, name: str) -> Any:
    settings = {}
    for call in [*(f"get_bucket_{setting}" for setting in SETTINGS), "get_object_lock_configuration"]:
        with suppress(ClientError):
            settings[call] = _fields(getattr(s3, call)(Bucket=name))
    listing = s3.list_object_versions(Bucket=name)
    versions = {f"{marker['Key']} {marker['VersionId']}": marker for marker in listing.get("DeleteMarkers", [])}
    for listed in listing["Versions"]:
        version = {"Bucket": name, "Key": listed["Key"], "VersionId": listed["VersionId"]}
        key = CUSTOMER_KEY if listed["Key"] == "customer-key" else {}
        read = _fields(s3.get_object(**version, **key, ChecksumMode="ENABLED"))
        read["sha256"] = hashlib.sha256(read.pop("Body").read()).hexdigest()
        read["TagSet"] = s3.get_object_tagging(**version)["TagSet"]
        versions[f"{listed['Key']} {listed['VersionId']}"] = listed | read
    return {"settings": settings, "versions": versions}


def _fields(reply: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in reply.items() if name != "ResponseMetadata"}
