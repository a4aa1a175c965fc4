"""The JSON Schema and the reference page say what the code takes."""

import json
import re

import pytest
import yaml
from jsonschema import Draft202012Validator
from pydantic import ValidationError

from spacenet.errors import InputError
from spacenet.readers import limits
from spacenet.scenario.bundled import bundled
from spacenet.scenario.json_schema import json_schema_text
from spacenet.scenario.keys import keys_of, model_in
from spacenet.scenario.loading import load_scenario, scenario_yaml
from spacenet.scenario.schema import Scenario
from tests.support import ROOT

SCHEMA = Draft202012Validator(json.loads(json_schema_text()))
MINIMAL_SCENARIO = {"constellation": "starlink-907", "stations": {"a": {"lat": 1, "lon": "2 W"}}}
NUMERIC = re.compile(r"(number|integer|duration|angle)(, (?!range)|$)")
PAGES = [
    ROOT / "docs" / name for name in ("reference/scenario.md", "guides/elements.md", "guides/stations.md")
]


def as_an_editor_reads(text):
    """Return `text` as an editor parses it: as YAML 1.2, where `on` is a word and a date is text."""
    return json.loads(json.dumps(yaml.safe_load(re.sub(r"\bon:", '"on":', text)), default=str))


def all_keys(model, prefix=""):
    """Yield each dotted key below `model`, with the class that validates the key."""
    for key, annotation in keys_of(model).items():
        yield prefix + key, model
        # A gateway's keys are a station's.
        if key != "gateways" and (inner := model_in(annotation)):
            yield from all_keys(inner, f"{prefix}{key}.")


def stated_types():
    """Return the type that the reference page states for each key."""
    rows = re.findall(r"^\| `([\w.\[\]]+)` \| ([^|]+) \|", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"\[\]|\.NAME", "", key): text for key, text in rows}


def stated_number(text):
    number, _, unit = text.replace(",", "").replace("−", "-").partition(" ")
    return float(number) * {"": 1, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}[unit]


def accepts(key, value):
    """Return whether `value` passes the key's own rule. Errors in the rest of its section are ignored."""
    name = key.rpartition(".")[2]
    try:
        dict(all_keys(Scenario))[key].model_validate({name: value})
    except ValidationError as error:
        return all(details["loc"][:1] != (name,) for details in error.errors())
    return True


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(SCHEMA.schema)
    published = (ROOT / "docs/scenario.schema.json").read_text(encoding="utf-8")
    assert json.loads(published) == SCHEMA.schema, "run: spacenet schema > docs/scenario.schema.json"


@pytest.mark.parametrize("path", bundled("configs").values(), ids=lambda path: path.stem)
def test_the_schema_takes_each_bundled_scenario_and_what_a_run_folder_stores(path):
    SCHEMA.validate(as_an_editor_reads(path.read_text(encoding="utf-8")))
    SCHEMA.validate(as_an_editor_reads(scenario_yaml(load_scenario(path))))


@pytest.mark.parametrize(
    ("keys", "is_valid"),
    [
        ({"duration": 90, "step": "1s", "radio": None}, True),
        ({"stations": [{"name": 7, "lat": 1, "lon": 2}, {"b": {"lat": 1, "lon": 2}}]}, True),
        ({"constellation": {"elements": "x", "select": {"numbers": [1, "2-3"], "altitude_km": 5}}}, True),
        ({"measure": {"ping": None, "iperf": {"at": 0}}, "events": [{"at": 1, "fail": 48473}]}, True),
        ({"duraton": 90}, False),
        ({"duration": -1}, False),
        ({"constellation": "starlink"}, False),
        ({"stations": {"a": {"lat": 91, "lon": 2}}}, False),
        ({"stations": {"a": {"lat": 1}}}, False),
        ({"topology": {"ports": 0}}, False),
        ({"emulation": {"nodes": "some"}}, False),
    ],
)
def test_the_schema_and_the_loader_agree(keys, is_valid):
    try:
        loads = bool(load_scenario({**MINIMAL_SCENARIO, **keys}))
    except InputError:
        loads = False
    assert (SCHEMA.is_valid({**MINIMAL_SCENARIO, **keys}), loads) == (is_valid, is_valid)


def test_the_reference_has_a_row_for_every_key_and_no_other():
    rows, keys = set(stated_types()), set(dict(all_keys(Scenario)))
    sections = {key.rpartition(".")[0] for key in keys}
    assert keys - sections - rows == set(), "add these to docs/reference/scenario.md"
    assert rows - keys == set()


@pytest.mark.parametrize("key", [key for key, text in stated_types().items() if NUMERIC.match(text)])
def test_the_reference_states_the_bounds_that_are_enforced_and_no_others(key):
    kind, _, bounds = stated_types()[key].partition(", ")
    match = re.fullmatch(r"(above )?(.*?)(?: or more| to (.+))?", bounds)
    low = stated_number(match[2]) if bounds else 0 if kind == "duration" else None
    high = match[3] and stated_number(match[3])
    nudge, far = 1 if kind == "integer" else 1e-5, 1e8
    expected = {-far: True} if low is None else {low - nudge: False, low + nudge * bool(match[1]): True}
    expected |= {low: False} if match[1] else {}
    expected |= {far: True} if high is None else {high: True, high + nudge: False}
    assert {value: accepts(key, value) for value in expected} == expected, (
        "in docs/reference/scenario.md, write it like `number, 0 to 1`, "
        "`integer, 1 or more` or `duration, above 0`"
    )


def test_the_reference_states_every_limit():
    section = PAGES[0].read_text(encoding="utf-8").partition("## Limits")[2]
    stated = set(re.findall(r"\d[\d,]*\d(?: MiB)?|\d MiB", section))
    for name, value in vars(limits).items():
        if name.startswith("MOST_"):
            assert (f"{value >> 20} MiB" if name.endswith("BYTES") else f"{value:,}") in stated, name


def test_a_run_folder_keeps_a_step_that_new_input_may_not_have(tmp_path):
    path = tmp_path / "scenario.yaml"
    path.write_text(yaml.safe_dump({**MINIMAL_SCENARIO, "duration": "1s", "step": "0.5ms"}))
    with pytest.raises(InputError, match=r"step: should be 0.001s or more"):
        load_scenario(path)
    (tmp_path / "summary.json").touch()
    (tmp_path / "elements.csv").touch()
    assert load_scenario(tmp_path).step_s == 0.0005
    with pytest.raises(InputError, match=r"command line.*step: should be 0.001s or more"):
        load_scenario(tmp_path, {"step": "0.2ms"})


def test_the_defaults_in_the_reference_are_the_real_ones():
    page = PAGES[0].read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w.]+)` \| [^|]+ \| `([^`]+)` \|", page, re.MULTILINE)
    stated = {
        key: yaml.safe_load(value) for key, value in rows if not key.startswith(("constell", "stations"))
    }
    assert len(stated) > 30
    assert (
        load_scenario(MINIMAL_SCENARIO, stated).model_dump() == load_scenario(MINIMAL_SCENARIO).model_dump()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_load(page):
    examples = re.findall(r"```yaml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        data = {**MINIMAL_SCENARIO, **(as_an_editor_reads(example) or {})}
        SCHEMA.validate(data)
        load_scenario(data)
