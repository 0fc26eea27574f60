"""What a column's name suggests. A name only ever tips a choice that the values leave open."""

import re

_IDS = {"id", "ids", "uid", "uuid", "guid", "pk", "sku"}
#: These name an id only after another word: NO is also a gas.
_NUMBERINGS = {"key", "no", "nr", "num", "number", "serial", "ref", "idx"}
#: What comes before "id" in a name that is written as one word. "paid" and "humid" are no ids.
_THINGS = {"user", "customer", "cust", "client", "member", "patient", "employee", "student", "account", "session"}
_THINGS |= {"order", "invoice", "transaction", "product", "item", "store", "device", "record", "object"}
#: These name an id only if the numbers are long: `mobile` may also be a count, or a yes or no.
_LONG_IDS = {"phone", "telephone", "tel", "fax", "mobile", "cell", "cellphone", "contact", "msisdn", "phonenumber"}
_LONG_IDS |= {"isbn", "issn", "ean", "upc", "gtin", "barcode", "imei", "imsi", "ssn", "npi", "passport", "tracking"}
_LONG_IDS |= {"account", "acct", "card", "serial"}
_CODES = {"code", "cd", "zip", "zipcode", "postcode", "fips", "type", "zone", "status", "category", "kind", "class"}
_CODES |= {"postal", "postalcode", "pincode", "plz"}
_AMOUNTS = {"count", "cnt", "nb", "total", "sum", "avg", "average", "mean", "max", "min", "amount"}
_AMOUNTS |= {"qty", "rate", "age", "duration", "tenure", "term", "visits", "calls", "trips", "clicks", "times", "hours"}
_DURATIONS = {"duration", "dur", "runtime", "elapsed", "length", "lap", "wait", "waiting", "delay", "pace", "spent"}
_DURATIONS |= {"uptime", "downtime", "overtime", "talk", "hold", "taken", "total", "avg", "average", "split", "chip"}
_DURATIONS |= {"air", "travel", "moving", "idle", "cook", "prep", "play", "watch", "response", "processing"}
_INSTANTS = {"start", "end", "begin", "arrival", "departure", "open", "close", "at", "clock", "hour", "day"}
_ROWS = {"index", "row", "rownames", "rownum", "rowid", "unnamed", "idx", "key", "seq", "sequence", "offset"}
_BATCHES = {"batch", "run", "partition", "shard", "version", "snapshot", "load", "period", "step", "epoch", "file"}
_TIMES = {"time", "timestamp", "ts", "date", "datetime", "dt", "at", "epoch", "created", "updated", "day"}
#: The values that each part of a date may take.
CALENDAR = {"year": (1800, 2200), "quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (1, 31)}
CALENDAR |= {"weekday": (0, 7), "dow": (0, 7), "yr": CALENDAR["year"], "mnth": CALENDAR["month"]}
_FILLERS = {"id", "no", "num", "number", "of", "the"}


def words(name: str) -> list[str]:
    """PULocationID is pu, location and id, and NO2 is no and 2. A unit in brackets is not part of the name."""
    bare = re.sub(r"[(\[].*[)\]]", "", name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", bare)] or [""]


def names_an_id(name: str) -> bool:
    parts = words(name)
    first, last = parts[0], parts[-1]
    if first in _IDS or last in _IDS or (last.endswith("id") and last.removesuffix("id") in _THINGS):
        return True
    return (len(parts) > 1 and last in _NUMBERINGS) or names_a_row(name)


def names_a_long_id(name: str) -> bool:
    """`home_phone`, `phone2` and `isbn13` do, and `account_balance` does not."""
    parts = [word for word in words(name) if not word.isdigit() and word not in _FILLERS]
    return bool(parts) and parts[-1] in _LONG_IDS


def names_a_row(name: str) -> bool:
    """`heat_index` is a quantity, so these count only on their own."""
    parts = {word for word in words(name) if not word.isdigit()}
    return bool(parts & _ROWS) and parts <= _ROWS | _FILLERS


def names_a_code(name: str) -> bool:
    return words(name)[-1] in _CODES or names_an_id(name)


def names_a_batch(name: str) -> bool:
    return not _BATCHES.isdisjoint(words(name)) or names_a_time(name) or calendar_part(name) is not None


def names_a_time(name: str) -> bool:
    return not _TIMES.isdisjoint(words(name))


def names_a_duration(name: str) -> bool:
    """`lap_time` does, and `lap_start` does not."""
    return not _DURATIONS.isdisjoint(words(name)) and not names_an_instant(name)


def names_an_instant(name: str) -> bool:
    return not _INSTANTS.isdisjoint(words(name))


def calendar_part(name: str) -> str | None:
    """`order_month` and `day_of_month` name one, and `cost_per_day` does not."""
    parts = words(name)
    if "of" in parts[1:]:
        if parts[0] == "day" and parts[-1] == "week":
            return "weekday"
        return parts[0] if parts[0] in CALENDAR else None
    last = ([word for word in parts if word not in _FILLERS] or [""])[-1]
    return last if last in CALENDAR and not {"per", "last", "past", "a"} & set(parts) else None


def names_an_amount(name: str) -> bool:
    """Of a name that ends in a part of a date: `NumWebVisitsMonth` and `total_month` do, and `num_month` does not."""
    parts = [word for word in words(name) if word not in _FILLERS]
    return not _AMOUNTS.isdisjoint(parts) or (len(parts) > 1 and words(name)[0] in ("num", "number"))


def is_year(part: str) -> bool:
    return part in ("year", "yr")
