"""Where a Delta deletion vector is stored, from its description in the log."""

import base64
import string
import uuid
from typing import Any
from urllib.parse import unquote

from typicality.errors import DamageError
from typicality.tables.lakes.deletes import FRAME_BYTES, Deletes, InlineVector, Vector
from typicality.tables.lakes.urls import key_of, place_of
from typicality.tables.storage.place import Place

#: The log uses Z85, which is Python's base 85 with another alphabet.
_FROM_Z85 = str.maketrans(
    string.digits + string.ascii_lowercase + string.ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#",
    string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~",
)
_UUID_CHARACTERS = 20
#: A file of vectors starts with one byte for its version.
_FIRST_OFFSET = 1


def deletes_of(root: Place, key: str, described: dict[str, Any] | None) -> Deletes | None:
    """`described` is the `deletionVector` of an action."""
    if not described or described.get("cardinality") == 0:
        return None
    try:
        return Deletes(key, (_vector(root, described),))
    except (KeyError, TypeError, ValueError) as error:
        raise DamageError(
            f"the log of the Delta table {root} describes the deletion vector of {key} wrongly ({error}). Restore it."
        ) from None


def _vector(root: Place, described: dict[str, Any]) -> Vector | InlineVector:
    kind, text = described["storageType"], described["pathOrInlineDv"]
    size, count = int(described["sizeInBytes"]), int(described["cardinality"])
    if kind == "i":
        return InlineVector(root / "_delta_log", _from_z85(text)[:size], count)
    if kind == "u":
        folder, number = text[:-_UUID_CHARACTERS], uuid.UUID(bytes=_from_z85(text[-_UUID_CHARACTERS:]))
        key = f"{folder}/deletion_vector_{number}.bin".lstrip("/")
    elif kind == "p":
        key = key_of(unquote(text), str(root))
    else:
        raise ValueError(f'its storage type "{kind}" is unknown')
    return Vector(place_of(root, key), described.get("offset") or _FIRST_OFFSET, size + 2 * FRAME_BYTES, count)


def _from_z85(text: str) -> bytes:
    return base64.b85decode(text.translate(_FROM_Z85))
