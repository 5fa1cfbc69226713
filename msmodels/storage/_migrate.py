"""Bring the records of an older model file up to the present format."""

from typing import Any

Record = dict[str, Any]


def migrate(records: list[Record], version: int) -> list[Record]:
    for step in _STEPS[version - 1 :]:
        records = [record | step(record) for record in records]
    return records


def _added_in_2(record: Record) -> Record:
    match record["kind"]:
        case "fit":
            return {"auxiliary": 0, "zero_at_entry": {"pairs": []}, "entered": {"tuple": []}}
        case "estimate":
            return {"auxiliary": 0, "caveat": None}
        case "model":
            # Which clocks the user named was not kept, so all count as named.
            return {"declared": [name for name, _ in record["clocks"]["pairs"]]}
    return {}


#: For each version after the first: the fields that it added to a record.
_STEPS = [_added_in_2]
