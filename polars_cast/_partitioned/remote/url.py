"""Read the URL of a result. No message quotes a part of it that may hold credentials."""

import re
from typing import Any

from ..._common.errors import PanelError, show
from . import aws
from .location import RemoteLocation, Store
from .options import check_options, spelt_alike

SCHEMES = ("s3", "s3a", "gs", "az", "azure", "abfs", "abfss", "adl")
# Not `urlsplit`: Polars takes the key as it stands, so "#" and "%" mean nothing special in it.
_URL = re.compile(r"(?P<scheme>[^/]*)://(?P<bucket>[^/]*)/?(?P<key>.*)", re.DOTALL)
_BUCKET = re.compile(r"[\w.@-]+", re.ASCII)  # Azure's is container@account
# For one request. Polars sets none, and would wait for ever on a server that has frozen. A minute
# lets a bucket's files, of some tens of megabytes, cross a slow link.
_TIMEOUT = "60s"


def parse_url(text: str, options: dict[str, Any]) -> RemoteLocation:
    url = _URL.fullmatch(text)
    if url is None or url["scheme"] not in SCHEMES or not url["bucket"]:
        raise PanelError(
            "`directory` must be a local directory, or a URL with a bucket that begins with s3://, "
            'gs:// or az://, such as "s3://bucket/result".'
        )
    if ":" in url["bucket"] or "?" in text:
        raise PanelError(
            "The URL in `directory` has a password, a port or a query. Give only the bucket and "
            "the prefix there, and put keys, tokens and the endpoint in `storage_options`."
        )
    if not _BUCKET.fullmatch(url["bucket"]):
        raise PanelError(
            f"{show(url['bucket'])} cannot be the name of a bucket. Check it for spaces and signs."
        )
    key = url["key"].removesuffix("/")
    has_odd_part = bool({"", ".", ".."} & set(key.split("/")))
    if key and (has_odd_part or "*" in key or not key.isprintable()):
        raise PanelError(
            f"The prefix {show(key)} has a part that is empty, only dots, a glob or unprintable. "
            'Give a plain prefix, such as "s3://bucket/studies/result".'
        )
    check_options(options)
    options = {"timeout": _TIMEOUT} | spelt_alike(url["scheme"], options)
    if url["scheme"].startswith("s3"):
        options = aws.with_address(url["bucket"], options)
    store = Store(root=f"{url['scheme']}://{url['bucket']}", options=options)
    return RemoteLocation(store=store, key=key)
