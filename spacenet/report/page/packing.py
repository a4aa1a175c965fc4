"""Arrays and JSON in the form that `scripts/data.js` reads."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Data = dict[str, Any]


def floats(values: ArrayLike, *, double: bool = False) -> Data:
    """Single precision holds a position to half a metre. Times need `double`."""
    return _packed("Float64" if double else "Float32", np.asarray(values, "<f8" if double else "<f4"))


def counts(values: ArrayLike) -> Data:
    array = np.asarray(values, np.int64)
    wide = array.max(initial=0) > 0xFFFF
    return _packed("Uint32" if wide else "Uint16", array.astype("<u4" if wide else "<u2"))


def json_text(data: Data) -> str:
    """Safe inside a script element: with no `<`, no name can close it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _packed(kind: str, array: np.ndarray[Any, Any]) -> Data:
    return {"array": kind, "base64": base64.b64encode(array.tobytes()).decode()}
