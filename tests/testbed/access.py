"""Policies, users and anonymous callers."""

import json
from typing import Any

from botocore import UNSIGNED

from .clients import Account
from .node import Node
from .util import unique_name

Statement = dict[str, Any]


def allow(action: str | list[str], resource: str = "*", **more: Any) -> Statement:
    """`resource` is the ARN after `arn:aws:s3:::`."""
    return {"Effect": "Allow", "Action": action, "Resource": f"arn:aws:s3:::{resource}", **more}


def deny(action: str | list[str], resource: str = "*", **more: Any) -> Statement:
    return allow(action, resource, **more) | {"Effect": "Deny"}


def bucket_policy(*statements: Statement) -> str:
    """Statements that name no principal apply to everyone."""
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Principal": "*"} | each for each in statements]})


def anonymous(node: Node, **options: Any) -> Any:
    """A boto3 client that signs nothing."""
    return node.s3(signature_version=UNSIGNED, **options)


def make_user(node: Node, tenant: Account, *statements: Statement) -> Account:
    """A user who is alone in a group of the same name, whose policy holds the statements."""
    name = unique_name("user")
    node.admin("user", "create", tenant.name, name)
    node.admin("group", "create", tenant.name, name)
    node.admin("user", "join", tenant.name, name, name)
    key = node.admin_json("key", "create", tenant.name, "--user", name)
    user = Account(key["access_key"], key["secret_key"], tenant.account_id, name)
    if statements:
        set_rights(node, user, *statements)
    return user


def set_rights(node: Node, user: Account, *statements: Statement) -> None:
    """Replaces the group policy of a user from `make_user`."""
    path = node.directory / f"{user.name}.json"
    path.write_text(json.dumps({"Statement": statements}))
    node.admin("group", "set-policy", user.account_id, user.name, "--policy", path)
