"""Bring the records of an older model file up to the present format."""

from typing import Any

#: By version and kind of record: the fields that it added, with their values in older files.
ADDED: dict[int, dict[str, dict[str, object]]] = {
    2: {
        "fit": {"auxiliary": 0},
        "estimate": {"auxiliary": 0, "caveat": None},
    },
}


def migrate(records: list[dict[str, Any]], version: int) -> list[dict[str, Any]]:
    for later in sorted(number for number in ADDED if number > version):
        records = [record | ADDED[later].get(record["kind"], {}) for record in records]
    return records
