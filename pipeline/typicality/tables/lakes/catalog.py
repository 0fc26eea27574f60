"""An Iceberg table by its name in a catalog, which `pyiceberg`'s own configuration describes.

The catalog is asked once, on the driver, for the table's metadata. From there on the table is read as any other.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, quote_plus, unquote, urlparse

from pyiceberg.catalog import load_catalog
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError, NotInstalledError
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.utils.config import Config

from typicality.errors import InputError, RunError, listing
from typicality.progress import redact
from typicality.tables.lakes.iceberg import log_of, refuse_variant
from typicality.tables.lakes.libraries import reading_configuration
from typicality.tables.lakes.log import Log
from typicality.tables.lakes.urls import normal_url
from typicality.tables.storage.place import CATALOG_SCHEME, Place

_NAME = re.compile(rf"{CATALOG_SCHEME}(?:([^/@?]+)/)?([^/@?]+\.[^/@?]+)")
#: The starts of the library's settings for storage, which come from the configuration or from the catalog itself.
_STORAGE_KEYS = ("s3.", "client.", "gcs.", "adls.")
#: A signer cannot travel to a worker, so a catalog that signs each request needs credentials for the job.
_SIGNER_KEY = "s3.signer"
_PUBLIC_KEYS = {"type", "py-catalog-impl", "py-io-impl"}
_SHORTEST_SECRET = 4


def read_log(url: str, storage: Mapping[str, Any] | None) -> Log:
    if not (match := _NAME.fullmatch(url)):
        raise InputError(
            f"{redact(url)} is not a table's name. Write {CATALOG_SCHEME}CATALOG/NAMESPACE.TABLE, and put the "
            "catalog's address and credentials in pyiceberg's configuration."
        )
    table = _load(*match.groups())
    location = normal_url(table.metadata.location).rstrip("/")
    root = Place.of(location, storage or _storage_options(location, table.io.properties))
    return log_of(root.resolved(), table.metadata)


def _load(catalog_name: str | None, name: str) -> Any:
    with reading_configuration():
        config = Config()  # The library's own copy is as old as its import.
    is_default = catalog_name is None
    try:
        catalog_name = catalog_name or config.get_default_catalog_name()
        settings: Any = config.get_catalog_config(catalog_name)
    except ValueError:
        raise InputError('pyiceberg\'s configuration must have keys under "catalog", and under each name.') from None
    if settings is None:
        names, (first, _, rest) = config.get_known_catalogs(), name.partition(".")
        if is_default and first in names and "." in rest:  # as SQL engines spell it
            raise InputError(f"a slash must follow a catalog's name. Write {CATALOG_SCHEME}{first}/{rest}.")
        known = f" It knows {listing(sorted(names))}." if names else ""
        raise InputError(
            f'pyiceberg has no catalog "{catalog_name}".{known} Describe it in ~/.pyiceberg.yaml, or in variables '
            f"such as PYICEBERG_CATALOG__{catalog_name.upper().replace('-', '_')}__URI."
        )
    where = f'the catalog "{catalog_name}"'
    try:
        # A SQL catalog would otherwise create its own tables in a database that has none.
        with load_catalog(catalog_name, **{**settings, "init_catalog_tables": "false"}) as catalog:
            return catalog.load_table(name)
    except (NoSuchNamespaceError, NoSuchTableError):
        is_sql = settings.get("type") == "sql" or str(settings.get("uri")).startswith(("sqlite", "postgresql"))
        hint = " A SQL catalog shows only the tables that were made under its own name." if is_sql else ""
        raise InputError(f'{where} has no table "{name}".{hint}') from None
    except MemoryError:
        raise
    except Exception as error:  # Each kind of catalog raises the errors of its own client.
        refuse_variant(error, f'the table "{name}" in {where}')
        cause = _without_secrets(error, settings)
        if isinstance(error, NotInstalledError | ImportError | ValueError):
            raise InputError(f"{where} cannot be used as it is configured ({cause}).") from None
        raise RunError(f'cannot get "{name}" from {where} ({cause}). Check the catalog and the access to it.') from None


def _without_secrets(error: Exception, settings: Mapping[str, Any]) -> str:
    """An error's first line. Any setting may be a secret, so each that it quotes is replaced by its name."""
    text = str(error)
    for key, secret in sorted(_secrets(settings), key=lambda pair: -len(pair[1])):
        text = text.replace(secret, f"<{key}>")
    return redact(text.strip().partition("\n")[0].rstrip(".")) or type(error).__name__


def _secrets(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif key not in _PUBLIC_KEYS:
            text = str(value)
            # A URI holds its secrets before the host and in the query, and a `credential` is "id:secret".
            inner = re.findall(r"://(.*)@", text) + re.findall(r"=([^&;\s]*)", text) if key == "uri" else [text]
            for part in {text, *inner, *(half for each in inner for half in each.split(":", 1))}:
                spellings = {part, unquote(part), quote(part, safe=""), quote_plus(part), repr(part)[1:-1]}
                yield from ((key, each) for each in spellings if len(each) >= _SHORTEST_SECRET)


def _storage_options(location: str, properties: Mapping[str, Any]) -> dict[str, Any] | None:
    """The options that the library would give fsspec for the table's files."""
    given = {key: value for key, value in properties.items() if key.startswith(_STORAGE_KEYS) and key != _SIGNER_KEY}
    if not given or "://" not in location:
        return None
    try:
        url = urlparse(location)
        return dict(FsspecFileIO(given).get_fs(url.scheme, url.hostname).storage_options)
    except (ImportError, ValueError):  # The job's own file system may know the scheme, or else says what is lacking.
        return None
