"""Joins several machines with Dask distributed, which tracks members, carries messages and sees failures."""

from importlib.util import find_spec

from spacenet.errors import HostError

if missing := [name for name in ("distributed", "cryptography") if not find_spec(name)]:
    raise HostError(
        f"A cluster needs Python's {missing[0]}, an optional extra. Run `sudo scripts/install --cluster`, or "
        "in a checkout: pip install '.[cluster]'"
    )
