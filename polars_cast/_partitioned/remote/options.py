"""Read `storage_options` once, into a form that Polars and `obstore` take in the same sense."""

import re
from collections.abc import Mapping
from typing import Any

from ..._common.errors import PanelError, show

# Polars' own options. They are numbers, whereas those that it passes on to the store are text.
POLARS_OPTIONS = ("file_cache_ttl", "max_retries", "rate_", "retry_")
# The options of the HTTP client, which are the same for every kind of store.
HTTP_OPTIONS = (
    "allow_",
    "connect_timeout",
    "default_content_type",
    "disable_system_certificates",
    "http1_",
    "http2_",
    "pool_",
    "proxy_",
    "randomize_addresses",
    "read_timeout",
    "timeout",
    "user_agent",
)
# Delta Lake's, which people keep in the same mapping. Polars passes over it.
_FOR_OTHER_TOOLS = ("s3_allow_unsafe_rename",)
# An option with one of these words in its name goes into a request's address or headers. A
# Google service account's key does not: it is a JSON document.
_SENT_AS_IT_STANDS = re.compile(r"access_key|(?<!service_)account_key|endpoint|region|token$")
_ONE_WORD = re.compile(r"[!-~]*")  # printable ASCII, with no space


def plain_name(key: object) -> str:
    return re.sub("^(aws|azure|google)_", "", str(key).lower())


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what would crash a client, or make it quote a credential."""
    for key, value in options.items():
        demand = _unmet_demand(plain_name(key), value)
        if demand is not None:
            raise PanelError(f"The option {show(key)} in `storage_options` must {demand}.")


def spelt_alike(scheme: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Each option under a name that both clients know."""
    spelt = {}
    for key, value in options.items():
        name = plain_name(key)
        if name.startswith(POLARS_OPTIONS + HTTP_OPTIONS):
            spelt[name] = value
        elif scheme == "gs" and name == "token":
            spelt["bearer_token"] = value
        elif name not in _FOR_OTHER_TOOLS:
            spelt[str(key).lower()] = value
    return spelt


def _unmet_demand(name: str, value: object) -> str | None:
    if name.startswith(POLARS_OPTIONS):
        return None if isinstance(value, int | float) else "be a number, and not text"
    if not isinstance(value, str):
        return 'be text, as Polars takes it. Write a flag as "true", and a time as "600s"'
    if _SENT_AS_IT_STANDS.search(name) and not _ONE_WORD.fullmatch(value):
        return "be ASCII with no space or line break. If it was read from a file, strip() it"
    if "endpoint" in name and "fabric" not in name and not re.match(r"https?://[^/]", value):
        return "begin with https:// or http://"
    return None
