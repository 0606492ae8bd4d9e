"""An `obstore` client from Polars' `storage_options`, so that both reach the same store alike."""

from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from obstore.exceptions import UnknownConfigurationKeyError
from obstore.store import ObjectStore, from_url

from ..._common.errors import PanelError
from . import aws
from .options import HTTP_OPTIONS, POLARS_OPTIONS, plain_name

if TYPE_CHECKING:
    from obstore.store import RetryConfig

# As in Polars 2.2, which gives up on a server that has stopped within about ten seconds.
_RETRIES = 8
_RETRY_MILLISECONDS = 30_000


def connect(root: str, options: Mapping[str, Any]) -> ObjectStore:
    """`root` is the URL of a bucket, such as s3://sales. No request is made yet."""
    # Polars takes all options in one mapping, whereas obstore takes those for HTTP apart.
    http: dict[str, Any] = {"allow_http": True}  # as Polars allows an endpoint that is not HTTPS
    config: dict[str, Any] = {}
    for name, value in options.items():
        if name.startswith(HTTP_OPTIONS):
            http[name] = value
        elif not name.startswith(POLARS_OPTIONS) and plain_name(name) != "profile":
            config[name] = value

    settings: dict[str, Any] = {
        "config": config,
        "client_options": http,
        "retry_config": _retries(options),
        "credential_provider": aws.credentials(options) if root.startswith("s3") else None,
    }
    try:
        return from_url(root, **settings)
    except UnknownConfigurationKeyError as error:
        reason, _, _ = str(error).partition("\n")
        raise PanelError(
            f"`storage_options` has a key that this store does not know. {reason} Use the keys "
            'that Polars takes, such as "aws_access_key_id" and "aws_endpoint_url".'
        ) from None


def _retries(options: Mapping[str, Any]) -> "RetryConfig":
    milliseconds = int(options.get("retry_timeout_ms", _RETRY_MILLISECONDS))
    return {
        "max_retries": int(options.get("max_retries", _RETRIES)),
        "retry_timeout": timedelta(milliseconds=milliseconds),
    }
