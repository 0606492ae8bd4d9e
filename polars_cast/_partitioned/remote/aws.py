"""Where an S3 bucket is and who is asking, found by the rules that Polars follows.

Left to themselves, the two clients differ: `obstore` reads no profile and assumes a region.
"""

import os
from collections.abc import Mapping
from datetime import timedelta
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ..._common.errors import Code, PanelError
from .options import plain_name

if TYPE_CHECKING:
    from botocore.session import Session
    from obstore.store import S3CredentialProvider

# In each list, an earlier name overrides a later one.
_ENDPOINT_OPTIONS = ("endpoint_url_s3", "endpoint_url", "endpoint")
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_REGION_VARIABLES = ("AWS_REGION", "AWS_DEFAULT_REGION")
_ADDRESS_OPTIONS = (*_ENDPOINT_OPTIONS, "region", "default_region")
_REGION_OF_OTHER_SERVERS = "us-east-1"  # as MinIO and its like expect
_IDENTITY_OPTIONS = ("access_key_id", "container_", "role_arn", "skip_signature", "web_identity")
# botocore renews temporary keys ten minutes or more before they expire, if it is asked for them.
_KEYS_ARE_KEPT = timedelta(minutes=1)


def with_address(bucket: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with the bucket's region, and its endpoint unless that is Amazon's own."""
    given = {plain_name(key): value for key, value in options.items()}
    session = _session(given.get("profile"))
    profile = {} if session is None else session.get_scoped_config()
    endpoint = _first(
        *map(given.get, _ENDPOINT_OPTIONS),
        profile.get("endpoint_url"),
        *map(os.getenv, _ENDPOINT_VARIABLES),
    )
    region = _first(
        given.get("region"),
        *map(os.getenv, _REGION_VARIABLES),
        profile.get("region"),
        given.get("default_region"),
    )
    if region is None:
        region = _REGION_OF_OTHER_SERVERS if endpoint else _ask_for_region(bucket)

    resolved = {key: options[key] for key in options if plain_name(key) not in _ADDRESS_OPTIONS}
    resolved["aws_region"] = region
    if endpoint:
        resolved["aws_endpoint_url"] = endpoint
    return resolved


def credentials(options: Mapping[str, Any]) -> "S3CredentialProvider | None":
    """From boto3, which Polars asks too, unless the options say who is asking."""
    given = {plain_name(key): value for key, value in options.items()}
    if any(name.startswith(_IDENTITY_OPTIONS) for name in given):
        return None
    session = _session(given.get("profile"))
    if session is None or session.get_credentials() is None:
        return None
    from obstore.auth.boto3 import Boto3CredentialProvider

    return Boto3CredentialProvider(session, ttl=_KEYS_ARE_KEPT)


def _session(profile: str | None) -> "Session | None":
    if find_spec("boto3") is None:
        if profile is not None:
            raise PanelError("An AWS profile is read by boto3. Run pip install boto3.")
        return None
    from botocore.session import Session

    session = Session(profile=profile)
    if session.profile not in (None, *session.available_profiles):
        raise PanelError(
            f"There is no AWS profile called {session.profile!r}. Check `storage_options` and the "
            "variable AWS_PROFILE against your AWS configuration file."
        )
    return session


def _ask_for_region(bucket: str) -> str:
    from pyarrow.fs import resolve_s3_region

    try:
        return str(resolve_s3_region(bucket))
    except OSError:
        raise PanelError(
            f"Amazon S3 did not say which region holds the bucket {bucket!r}. Check its name, and "
            'give "aws_region" in `storage_options`, with "aws_endpoint_url" for any other server.',
            Code.STORAGE,
        ) from None


def _first(*candidates: str | None) -> str | None:
    return next(filter(None, candidates), None)
