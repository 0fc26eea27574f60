"""The model file: a ZIP archive of JSON, raw arrays and decimal text, with no pickle. See docs/reference/model.md."""

import io
import json
import zipfile
import zlib
from typing import Any

from typicality.detection.archive import MEMBERS, Reader, Writer
from typicality.detection.methods import method_class
from typicality.detection.pergroup import Spread, in_turn
from typicality.errors import InputError, RunError
from typicality.model.definition import Definition, Variables
from typicality.model.model import Absorbed, Model, Sighting
from typicality.model.watch import CHECKED_FORMAT, Watch
from typicality.rules import stored
from typicality.settings import Flagging, parse_option
from typicality.tables.damage import is_failure
from typicality.tables.storage.place import Place
from typicality.version import __version__

#: The newest that this release reads.
FORMAT = 3
MOST_BYTES = 2000 * 2**20
_MOST_HEADER_BYTES = 2**28
_HEADER = "model.json"
#: Release 0.1.0 stored these for any constant or 0/1 column, where there is nothing to act on.
_RETIRED_WARNINGS = ("the moment matrix is singular", "--robust treats a rare value")
_DAMAGE = zipfile.BadZipFile, ArithmeticError, EOFError, LookupError, zlib.error, RuntimeError, TypeError, ValueError


def format_of(model: Model) -> int:
    """The oldest format that can hold a model."""
    variables = model.definition.variables
    of_variables = 2 if variables.missing or len(variables.groups) > 1 else 1
    return max(
        model.fit.format,
        of_variables,
        stored.FORMAT if model.rulebook else 1,
        CHECKED_FORMAT if model.watch.is_checked else 1,
    )


def save_model(model: Model, place: Place) -> None:
    """Write atomically: a reader finds the old model or the new one."""
    definition, variables, writer = model.definition, model.definition.variables, Writer()
    header = {
        "format": format_of(model),
        "version": __version__,
        "features": variables.features,
        "transforms": variables.transforms,
        "by": variables.groups if len(variables.groups) > 1 else variables.by,
        "missing": variables.missing,
        "date_orders": variables.date_orders,
        "method": model.method.name,
        "degree": model.method.degree,
        "robust": model.method.robust,
        "window": definition.window,
        "window_by": definition.window_by,
        "positions": model.positions,
        "flagging": model.flagging.given(),
        "thresholds": list(model.thresholds.items()),
        **model.fit.store(writer),
        **({"rulebook": stored.write_rules(model.rulebook, writer)} if model.rulebook else {}),
        **_stored_ledger(model.shards),
        **({"named": model.named} if model.named else {}),
        **model.watch.header(),
        "history": model.history,
        "warnings": model.warnings,
    }
    if not writer.members["arrays"]:  # Format 1 has no such member.
        del writer.members["arrays"]
    members = {_HEADER: [json.dumps(header, allow_nan=False).encode()], **writer.members}
    _check_size(place, {name: sum(map(len, pieces)) for name, pieces in members.items()})
    with place.writing() as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, pieces in members.items():
            with archive.open(name, "w") as member:
                member.writelines(pieces)


def _stored_ledger(ledger: dict[str, Absorbed]) -> dict[str, Any]:
    """Earlier releases take four fields for a shard, so the sightings are a list of their own, in the same order."""
    shards = {name: (each.digest, each.stamp, each.rows, each.gone) for name, each in ledger.items()}
    sightings = [each.sighting for each in ledger.values()]
    return {"shards": shards, "sightings": sightings} if any(sightings) else {"shards": shards}


def _ledger(header: dict[str, Any]) -> dict[str, Absorbed]:
    sightings = header.get("sightings", [None] * len(header["shards"]))
    return {
        name: Absorbed(*entry)._replace(sighting=Sighting(*sighting) if sighting else None)
        for (name, entry), sighting in zip(header["shards"].items(), sightings, strict=True)
    }


def _check_size(place: Place, sizes: dict[str, int]) -> None:
    if sum(sizes.values()) > MOST_BYTES or sizes.get(_HEADER, 0) > _MOST_HEADER_BYTES:
        raise InputError(
            f"the model {place} is too large: {sum(sizes.values()) / 2**20:,.0f} MiB, where the limit is "
            f"{MOST_BYTES // 2**20:,}. Fit with fewer groups or features, a lower degree or a shorter window."
        )


def is_model_file(place: Place, size: int) -> bool:
    """Whether a file begins as a model does, even if the rest is damaged."""
    with place.open(size) as file:
        start = file.read(30 + len(_HEADER))
    return start.startswith(b"PK") and start.endswith(_HEADER.encode())


def load_model(place: Place, spread: Spread = in_turn) -> Model:
    info = place.info()
    if info is None:
        raise InputError(f"the model {place} does not exist.")
    if info["type"] == "directory":
        raise InputError(f"{place} is a folder, not a model. A run's own model is _model.typicality inside its output.")
    _check_size(place, {"file": info["size"]})
    try:
        with place.open(info["size"]) as file, zipfile.ZipFile(file) as archive:
            _check_size(place, {member.filename: member.file_size for member in archive.infolist()})
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise InputError(
                    f"the model {place} has format {header['format']}, from typicality {header.get('version')}; "
                    f"this release reads up to format {FORMAT}. Upgrade typicality."
                )
            return _decode(header, archive, spread)
    except (InputError, RunError):
        raise
    except (*_DAMAGE, OSError) as error:
        if is_failure(error):
            raise RunError(
                f"cannot read the model {place} ({error}). Check the storage and the access to it."
            ) from None
        raise InputError(f"{place} is damaged or not a typicality model ({error}). Restore it, or fit again.") from None


def _decode(header: dict[str, Any], archive: zipfile.ZipFile, spread: Spread) -> Model:
    features, transforms, by = tuple(header["features"]), tuple(header["transforms"]), header["by"]
    if len(transforms) != len(features) or not set(transforms) <= {"none", "log"}:
        raise ValueError("its transforms do not match its features")
    reader = Reader({name: io.BytesIO(archive.read(name)) for name in MEMBERS if name in archive.namelist()})
    fit = method_class(header.get("method", "polynomial")).load(header, reader, spread)
    groups = (by,) if isinstance(by, str) else tuple(by or ())
    variables = Variables(
        features,
        transforms,
        groups,
        tuple(header.get("missing", ())),
        fit.method.columns,
        header.get("date_orders", {}),
    )
    return Model(
        Definition(variables, fit.method, header["window"], header["window_by"] and tuple(header["window_by"])),
        fit,
        int(header["positions"]),
        Flagging(**{name: parse_option(name, value, name) for name, value in header["flagging"].items()}),
        {key: float(threshold) for key, threshold in header["thresholds"]},
        _ledger(header),
        header["history"],
        [text for text in header["warnings"] if not text.startswith(_RETIRED_WARNINGS)],
        named=dict(header.get("named", {})),
        checksum=" ".join(str(member.CRC) for member in archive.infolist()),
        rulebook=stored.read_rules(header["rulebook"], reader, fit, variables.by) if "rulebook" in header else None,
        watch=Watch(
            "checked" in header,
            **header.get("checked", {}),
            stored=header.get("batches", ""),
        ),
    )
