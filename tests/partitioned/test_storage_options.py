"""Both clients of an object store get one address and one identity. No test sends a request."""

import json
import os
import sys
from datetime import UTC, datetime, timedelta

import pytest

from polars_cast import PanelError
from polars_cast._partitioned.remote import aws
from polars_cast._partitioned.remote.url import parse_url

KEYS = {"aws_access_key_id": "id", "aws_secret_access_key": "secret"}
HERE, THERE = "http://127.0.0.1:1", "http://127.0.0.1:2"


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    """An AWS configuration file, on a machine that has no other settings."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr("pyarrow.fs.resolve_s3_region", lambda bucket: f"region-of-{bucket}")
    return tmp_path / "config"


@pytest.mark.parametrize(
    ("options", "profile", "variables", "endpoint", "region"),
    [
        ({}, "", {}, None, "region-of-sales"),
        ({"endpoint": HERE}, "", {}, HERE, "us-east-1"),
        ({}, f"endpoint_url = {HERE}\nregion = north", {}, HERE, "north"),
        ({}, "region = north", {"AWS_REGION": "south", "AWS_ENDPOINT_URL": HERE}, HERE, "south"),
        (
            {"AWS_ENDPOINT_URL_S3": HERE, "region": "west"},
            f"endpoint_url = {THERE}",
            {},
            HERE,
            "west",
        ),
        ({"aws_default_region": "east"}, "", {}, None, "east"),
    ],
)
def test_both_clients_get_one_address(
    config, monkeypatch, options, profile, variables, endpoint, region
):
    config.write_text(f"[default]\n{profile}\n")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    place = parse_url("s3://sales/out", KEYS | options)
    for_polars, for_obstore = place.storage_options, place.store.client.config
    assert (for_polars.get("aws_endpoint_url"), for_polars["aws_region"]) == (endpoint, region)
    assert (for_obstore.get("endpoint"), for_obstore["region"]) == (endpoint, region)


def test_a_profile_that_does_not_exist():
    with pytest.raises(PanelError, match="no AWS profile called 'sutdy'"):
        parse_url("s3://sales/out", {"aws_profile": "sutdy"})


def test_temporary_keys_are_not_kept_past_their_expiry(config, tmp_path):
    expiry = datetime.now(UTC) + timedelta(minutes=16)
    keys = {"Version": 1, "AccessKeyId": "id", "SecretAccessKey": "secret", "SessionToken": "token"}
    script = tmp_path / "keys.py"
    script.write_text(f"print({json.dumps(keys | {'Expiration': expiry.isoformat()})!r})")
    config.write_text(f"[default]\ncredential_process = {sys.executable} {script}\n")
    given = aws.credentials({"aws_server_side_encryption": "AES256"})()
    assert given["token"] == "token"
    assert given["expires_at"] < expiry


@pytest.mark.parametrize("name", ["google_service_account_key", "service_account_key"])
def test_a_google_key_may_be_a_document(name):
    key = json.dumps({"private_key": "-----BEGIN PRIVATE KEY-----\nMADE UP\n"}, indent=2)
    assert parse_url("gs://sales/out", {name: key}).storage_options[name] == key


def test_a_google_token():
    place = parse_url("gs://sales/out", {"token": "made-up"})
    assert place.storage_options["bearer_token"] == "made-up"
    assert place.store.client.config["bearer_token"] == "made-up"


def test_an_http_option_with_azures_prefix():
    account = {"azure_storage_account_name": "shop", "azure_storage_account_key": "YQ=="}
    place = parse_url("az://sales/out", account | {"azure_allow_http": "false"})
    assert place.store.client.client_options["allow_http"] == "false"
