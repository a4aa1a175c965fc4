"""Packs numbers into the typed arrays and the JSON that the page's `scripts/data.js` reads."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Data = dict[str, Any]


def floats(values: ArrayLike, *, double: bool = False) -> Data:
    """Pack numbers as a typed array.

    Single precision holds a position to half a metre, but times need `double`.
    """
    return _packed("Float64" if double else "Float32", np.asarray(values, "<f8" if double else "<f4"))


def counts(values: ArrayLike) -> Data:
    """Pack unsigned integers as a typed array, of 16 bits if they fit and otherwise of 32."""
    array = np.asarray(values, np.int64)
    wide = array.max(initial=0) > 0xFFFF
    return _packed("Uint32" if wide else "Uint16", array.astype("<u4" if wide else "<u2"))


def json_text(data: Data) -> str:
    """Return JSON that is safe inside a script element. `<` is escaped, so no name can close the element."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _packed(kind: str, array: np.ndarray[Any, Any]) -> Data:
    return {"array": kind, "base64": base64.b64encode(array.tobytes()).decode()}
