"""Two queries are the same if they give the same rows."""

import sqlite3
from collections import Counter

from database import query


def same_rows(outputs: dict, expected: str) -> dict:
    wanted = query(expected)  # if this one fails, the dataset is wrong: an error, not a zero
    try:
        got = query(outputs["sql"])
    except sqlite3.Error as error:
        return {"score": False, "comment": f"The query failed: {error}"}
    same = got == wanted if "ORDER BY" in expected.upper() else Counter(got) == Counter(wanted)
    return {"score": same, "comment": f"got {got[:5]}, wanted {wanted[:5]}"}
