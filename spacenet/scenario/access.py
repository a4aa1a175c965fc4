"""The `access` key says how terminals are served. It names a profile, and may override its parameters."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from spacenet.errors import InputError, choices
from spacenet.readers.files.text import read_text
from spacenet.readers.limits import MOST_SCENARIO_BYTES
from spacenet.readers.section import KeyProblem, Origin, Section
from spacenet.readers.units import PositiveSeconds, Seconds, at_least
from spacenet.readers.yaml_text import read_yaml
from spacenet.scenario.bundled import bundled
from spacenet.scenario.experiment import QueueDiscipline

IDEAL = "ideal"


class Access(Section):
    """These parameters describe a terminal's link. With the defaults, it is the same as a plain station's.

    Each key that ends in `_sigma` is the sigma of a lognormal distribution.
    """

    profile: str = IDEAL
    seed: int = Field(default=0, ge=0)
    slot_s: Annotated[PositiveSeconds, at_least(1)] = Field(default=15.0, alias="slot", le=60)
    slot_offset_s: Seconds = Field(default=0.0, alias="slot_offset", le=60)
    elevation_power: float | None = Field(default=None, ge=0, le=10)
    keep_share: float = Field(default=0.0, ge=0, le=0.99)
    landing: Literal["quickest", "nearest"] = "quickest"
    down_mbps: float | None = Field(default=None, ge=0.01, le=100_000)
    down_sigma: float = Field(default=0.0, ge=0, le=2)
    up_mbps: float | None = Field(default=None, ge=0.01, le=100_000)
    up_sigma: float = Field(default=0.0, ge=0, le=2)
    fixed_ms: float = Field(default=0.0, ge=0, le=2000)
    level_ms: float = Field(default=0.0, ge=0, le=200)
    detour_share: float = Field(default=0.0, ge=0, le=1)
    detour_ms: float = Field(default=0.0, ge=0, le=500)
    detour_sigma: float = Field(default=0.0, ge=0, le=1)
    frame_ms: float = Field(default=0.0, ge=0, le=100)
    gap_ms: float = Field(default=0.0, ge=0, le=200)
    gap_sigma: float = Field(default=0.0, ge=0, le=1)
    hold_lead_ms: float = Field(default=0.0, ge=0, le=500)
    hold_ms: float = Field(default=0.0, ge=0, le=1000)
    hold_sigma: float = Field(default=0.0, ge=0, le=1)
    stalls_per_s: float = Field(default=0.0, ge=0, le=10)
    stall_ms: float = Field(default=0.0, ge=0, le=1000)
    stall_sigma: float = Field(default=0.0, ge=0, le=1)
    rain: Literal["itu", "measured"] = "itu"
    queue_s: PositiveSeconds | None = Field(default=None, alias="queue", le=10)
    queue_discipline: QueueDiscipline | None = None

    @property
    def is_timed(self) -> bool:
        """Return whether the link adds waits or a queue that a plain delay and rate cannot reproduce."""
        delays = (self.fixed_ms, self.level_ms, self.detour_share * self.detour_ms)
        waits = (self.frame_ms, self.gap_ms, self.hold_ms, self.stalls_per_s * self.stall_ms)
        return any((*delays, *waits, self.queue_s, self.queue_discipline))

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        for key in ("frame_ms", "gap_ms"):
            if 0 < getattr(self, key) < 0.5:
                raise KeyProblem((key,), "give 0 for no wait, or at least 0.5")
        return self


ACCESS_KEYS = [field.alias or name for name, field in Access.model_fields.items()]


def is_profile_name(profile: object, folder: Path) -> bool:
    """Return whether `profile` is the name of a profile, and not a path relative to `folder`.

    A misspelt name still counts as a name, so that the error can suggest the right one.
    """
    text = str(profile)
    is_known = text.lower() in (IDEAL, *bundled("profiles"))
    return is_known or (text.isalnum() and not os.path.isfile(folder / text))


def resolve_access(value: Any, origin: Origin) -> Any:
    """Return the `access` section with its profile's parameters filled in. The keys in `value` win.

    A run folder's scenario gives every key, so it does not need the profile's file.
    """
    given = {"profile": value} if isinstance(value, str) else value
    if not isinstance(given, dict) or given.keys() >= set(ACCESS_KEYS):
        return given
    profile = given.get("profile", IDEAL)
    if not isinstance(profile, str):
        return given
    bundled_profiles = bundled("profiles")
    if profile.lower() == IDEAL:
        return {**given, "profile": IDEAL}
    if profile.lower() in bundled_profiles:
        return {**read_profile(bundled_profiles[profile.lower()]), **given, "profile": profile.lower()}
    if not os.path.isfile(profile):
        hint = choices(Path(profile).stem, [IDEAL, *bundled_profiles])
        raise origin.error(("access", "profile"), f"there is no profile or file {profile!r}. {hint}")
    return {**read_profile(Path(profile)), **given}


def read_profile(path: Path) -> dict[str, Any]:
    """Return the checked keys of a profile's file, which has the same keys as `access`.

    The file's own `profile` key may name a bundled profile to start from.
    """
    origin = Origin(str(path))
    data = read_yaml(read_text(path, MOST_SCENARIO_BYTES), origin)
    if not isinstance(data, Mapping):
        raise InputError(f"{path}: not an access profile, which has keys such as `fixed_ms: 5`.")
    keys = {str(key).lower(): value for key, value in data.items()}
    bundled_profiles = bundled("profiles")
    for key in sorted(keys.keys() - set(ACCESS_KEYS))[:1]:
        raise origin.error((key,), f"not a key of an access profile. {choices(key, ACCESS_KEYS)}")
    if (base := str(keys.pop("profile", IDEAL)).lower()) != IDEAL:
        if base not in bundled_profiles:
            raise origin.error(
                ("profile",), f"{base!r} is unknown. {choices(base, [IDEAL, *bundled_profiles])}"
            )
        keys = read_profile(bundled_profiles[base]) | keys
    try:
        Access.model_validate(keys)
    except ValidationError as error:
        first_error = error.errors()[0]
        cause = first_error.get("ctx", {}).get("error")
        key_path = cause.path if isinstance(cause, KeyProblem) else first_error["loc"]
        raise origin.error(key_path, str(cause or first_error["msg"].removeprefix("Input "))) from None
    return keys


def profile_yaml(access: Access, heading: Sequence[str], fitted: Collection[str]) -> str:
    """Return the text of a file that `read_profile` accepts, with a comment on each key that was fitted."""
    keys = access.model_dump(mode="json", by_alias=True, exclude={"profile", "seed"})
    lines = [f"# {''.join(filter(str.isprintable, line))}." for line in heading]
    lines += [f"{key}: {json.dumps(value)}{'  # fitted' * (key in fitted)}" for key, value in keys.items()]
    return "\n".join([*lines, ""])
