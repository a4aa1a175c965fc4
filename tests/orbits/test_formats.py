import json
import math
import re
from dataclasses import replace

import pytest
from sgp4.api import Satrec
from sgp4.conveniences import sat_epoch_datetime
from sgp4.io import fix_checksum

from spacenet.errors import InputError
from spacenet.orbits.omm import omm_csv, read_omm_csv
from spacenet.orbits.reading import parse_elements
from tests.samples import (
    SAVED_AS,
    WRITERS,
    as_csv,
    as_json,
    as_kvn,
    as_tle,
    as_xml,
    fleet,
    load,
    omm_fields,
    satellite,
    tle_lines,
)

FLEET = [satellite(5, name="ÉTOILE [DTC]", bstar=-0.0011606), *fleet(3), satellite(270001, bstar=0.0)]
UNNAMED = [replace(record, name=str(record.number)) for record in FLEET]
OMM = [name for name in WRITERS if name != "tle"]


def parse(text):
    return parse_elements(text.encode(), "file")


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_reads_the_same_however_it_was_saved(tmp_path, kind, saved):
    constellation = load(tmp_path, SAVED_AS[saved](WRITERS[kind](FLEET)))
    assert constellation.elements == FLEET
    assert constellation.dropped == ({"duplicate": 5} if saved.startswith("twice") else {})
    assert constellation.file_position.tolist() == [0, 1, 2, 3, 4]
    assert constellation.warnings == []


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_title_is_not_a_name_in_a_file_without_names(tmp_path, saved):
    assert load(tmp_path, SAVED_AS[saved](as_tle(FLEET, name=""))).elements == UNNAMED


@pytest.mark.parametrize("change", [str.lower, str.upper])
@pytest.mark.parametrize("kind", WRITERS)
def test_letter_case_changes_only_the_names(kind, change):
    parsed = parse(change(WRITERS[kind](FLEET))).elements
    assert parsed == [replace(record, name=change(record.name)) for record in FLEET]


@pytest.mark.parametrize("kind", WRITERS)
def test_the_order_of_records_does_not_matter(tmp_path, kind):
    constellation = load(tmp_path, WRITERS[kind](FLEET[::-1]))
    assert constellation.elements == FLEET
    assert constellation.file_position.tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    "text",
    [
        as_tle(FLEET, name="0 {}\n"),
        "1 5\n" + as_tle(FLEET),
        "# from our archive\n" + as_tle(FLEET, name="{}\n# checked\n"),
        as_tle(FLEET).replace(" 00005", "     5"),
        re.sub(" +", " ", as_tle(FLEET)),
        re.sub(r"(?m)^([12] .{66}).$", r"\1", as_tle(FLEET)),
        re.sub(r"(?m)^(2 .*)$", r"\1    0.0 1440.0 120.0", as_tle(FLEET)),
        as_csv(FLEET, "\t"),
        "sep=;\n" + re.sub(r"(?<=\d)\.(?=\d)", ",", as_csv(FLEET, ";")),
        as_csv(FLEET).replace(",", ", ").replace("\n", ",\n") + ",,,\n",
        as_csv(FLEET).replace("MEAN_MOTION,", "Mean Motion,").replace("270001,0.0", "270001.0,0.0"),
        as_csv(FLEET).replace(",270001,", ',"270,001",'),
        as_csv(FLEET).replace("2025-03-01T", "2025/3/1 "),
        as_kvn(FLEET).replace("2025-03-01T", "2025-060T").replace("53.0512", "53.0512 [deg]"),
        as_kvn(FLEET).replace("EPOCH", "COMMENT CCSDS_OMM_VERS = old\nEPOCH"),
        json.dumps([{key: str(value) for key, value in omm_fields(record).items()} for record in FLEET]),
        json.dumps({"count": 5, "data": [omm_fields(record) for record in FLEET]}),
        "\n".join(json.dumps(omm_fields(record)) for record in FLEET),
        re.sub(r"<(/?)(?=\w)", r"<\1n:", as_xml(FLEET)),
    ],
    ids=lambda text: "",
)
def test_dialects(text):
    records = parse(text)
    assert (records.elements, records.read, records.warnings) == (FLEET, 5, [])


def test_xml_in_the_code_page_that_it_declares():
    record = satellite(7, name="Спутник")
    data = as_xml([record]).replace("UTF-8", "windows-1251").encode("cp1251")
    assert parse_elements(data, "file").elements == [record]


def test_alpha_5_skips_the_letters_that_look_like_digits():
    lines = [line.replace("00005", "J0005") for line in tle_lines(satellite(5))]
    assert parse("\n".join(lines)).elements[0].number == 180005


def test_a_count_header_that_promises_more_is_reported(tmp_path):
    assert "announces 2 × 3 satellites, but holds 5" in load(tmp_path, "2 3\n" + as_tle(FLEET)).warnings[0]


@pytest.mark.parametrize(
    ("damage", "reason", "cause"),
    [
        (lambda first, second: [first, second.replace("53.05", "53.06")], "bad checksum", "satellite 70002"),
        (lambda first, second: [first], "malformed", "no second line"),
        (lambda first, second: [second], "malformed", "no first line"),
        (lambda first, second: [first, second[:40]], "malformed", "second line"),
        (lambda first, second: [first[:20], second], "malformed", "first line"),
        (lambda first, second: [first, second[:55] + second[56:]], "malformed", "cut short"),
        (lambda first, second: [first, second.replace("0001234", "OOO1234")], "malformed", "columns"),
        (
            lambda first, second: [first, fix_checksum(second.replace("70002", "70009"))],
            "malformed",
            "different satellites",
        ),
        (
            lambda first, second: [first, fix_checksum(second.replace(" 53.05", "253.05"))],
            "malformed",
            "inclination",
        ),
        (
            lambda first, second: [fix_checksum(first.replace(" 0  999", " 4  999")), second],
            "malformed",
            "SGP4-XP",
        ),
    ],
)
def test_a_damaged_tle_is_counted_and_spares_its_neighbours(tmp_path, damage, reason, cause):
    before, damaged, after = fleet(3)
    text = as_tle([before]) + "\n".join([damaged.name, *damage(*tle_lines(damaged)), ""]) + as_tle([after])
    constellation = load(tmp_path, text)
    assert constellation.elements == [before, after]
    assert constellation.accounts() == {"read": 3, "used": 2, "dropped": {reason: 1}}
    assert constellation.file_position.tolist() == [0, 2]
    assert "line 5" in constellation.warnings[0]
    assert cause in constellation.warnings[0]


def with_columns(line, column, text):
    return fix_checksum(line[:column] + text + line[column + len(text) :])


UNUSUAL_TLES = {
    "five decimals": lambda first, second: (first, with_columns(second, 8, "51.00000")),
    "six decimals": lambda first, second: (first, with_columns(second, 17, "1.234567")),
    "two decimals": lambda first, second: (first, with_columns(second, 34, "   87.25")),
    "leading zeros": lambda first, second: (first, with_columns(second, 8, "051.0000")),
    "a plus sign": lambda first, second: (
        with_columns(first, 53, "+12345-3"),
        with_columns(second, 8, "+51.0000"),
    ),
    "a negative angle": lambda first, second: (first, with_columns(second, 43, "-10.5000")),
    "a short mean motion": lambda first, second: (first, with_columns(second, 52, "15.06      ")),
    "a long mean motion": lambda first, second: (first, with_columns(second, 52, "2.006391234")),
    "spaces in the eccentricity": lambda first, second: (first, with_columns(second, 26, "   1234")),
    "a short epoch": lambda first, second: (with_columns(first, 18, "25060.5       "), second),
    "a padded day": lambda first, second: (with_columns(first, 18, "25 60.50000000"), second),
    "no designator": lambda first, second: (with_columns(first, 7, " " * 10), second),
    "an exponent with no sign": lambda first, second: (with_columns(first, 53, " 00000 0"), second),
    "no counters": lambda first, second: (
        with_columns(first, 62, " " * 6),
        with_columns(second, 63, " " * 5),
    ),
    "one checksum": lambda first, second: (first[:68], second),
    "a second line that ends with the orbit": lambda first, second: (first, second[:63]),
    "nothing after the orbit": lambda first, second: (first[:61], second[:63]),
    "remarks": lambda first, second: (f"{first}  checked", f"{second}     0.0   1440.0   360.0"),
}


@pytest.mark.parametrize("change", UNUSUAL_TLES)
def test_an_unusual_tle_is_read_as_sgp4_reads_it(change):
    lines = UNUSUAL_TLES[change](*tle_lines(satellite(70001)))
    [parsed], reference = parse("\n".join(lines)).elements, Satrec.twoline2rv(*lines)
    angles = (
        parsed.inclination_deg,
        parsed.raan_deg,
        parsed.argument_of_perigee_deg,
        parsed.mean_anomaly_deg,
    )
    assert [math.radians(angle) % math.tau for angle in angles] == pytest.approx(
        [angle % math.tau for angle in (reference.inclo, reference.nodeo, reference.argpo, reference.mo)],
        rel=1e-12,
    )
    assert (parsed.mean_motion_rev_per_day * math.tau / 1440, parsed.eccentricity) == pytest.approx(
        (reference.no_kozai, reference.ecco), rel=1e-12
    )
    assert parsed.bstar == pytest.approx(reference.bstar, rel=1e-12, abs=0)
    assert (parsed.number, parsed.epoch) == (reference.satnum, sat_epoch_datetime(reference))


def test_a_drag_term_with_an_exponent_of_two_digits():
    first, second = tle_lines(satellite(70001))
    assert parse(f"{with_columns(first, 53, '87000-10')}\n{second}").elements[0].bstar == 0.87e-10


@pytest.mark.parametrize("line", [0, 1])
def test_a_lost_character_never_gives_another_orbit(line):
    before, damaged = satellite(70001), satellite(70002, raan_deg=100.5, bstar=1e-4)
    for column in range(2, 69):
        lines = list(tle_lines(damaged))
        lines[line] = lines[line][:column] + lines[line][column + 1 :]
        parsed = parse(as_tle([before]) + "\n".join([damaged.name, *lines])).elements
        assert parsed in ([before], [before, damaged]), column


@pytest.mark.parametrize("value", ["", "NaN", "inf", "n/a", "#VALUE!", "-15.1", "0"])
@pytest.mark.parametrize("kind", OMM)
def test_a_bad_number_drops_its_record(tmp_path, kind, value):
    constellation = load(tmp_path, WRITERS[kind]([*fleet(2), satellite(9, mean_motion_rev_per_day=value)]))
    assert constellation.accounts() == {"read": 3, "used": 2, "dropped": {"malformed": 1}}
    assert "mean_motion" in constellation.warnings[0].lower()


@pytest.mark.parametrize(
    "field", [{"MEAN_ELEMENT_THEORY": "DSST"}, {"REF_FRAME": "EME2000"}, {"TIME_SYSTEM": "TAI"}]
)
def test_elements_that_are_not_for_sgp4_are_refused(field):
    with pytest.raises(InputError, match=f"record 1: its {next(iter(field))} is"):
        parse(json.dumps({**omm_fields(satellite(1)), **field}))


def test_a_csv_cut_inside_its_last_number_loses_that_record():
    text = as_csv(fleet(3))
    records = parse(text[: text.rindex("0.00012345") + 6])
    assert (records.elements, records.dropped) == (fleet(2), {"malformed": 1})


@pytest.mark.parametrize(
    ("content", "looks_like"),
    [
        (b"", "empty file"),
        (b"\xef\xbb\xbf \r\n", "empty file"),
        (b"<!DOCTYPE html>\n<html><body>Sign in</body></html>", "HTML page"),
        (b"Slow down: too many requests.", "rate-limit notice"),
        (b'[{"error": "Query rate limit exceeded"}]', "rate-limit notice"),
        (b"No such group", "other text.*No such group"),
        (b"[]", "other text"),
        (b"PK\x03\x04....", "spreadsheet"),
        (bytes(range(256)) * 9, "binary data"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (SAVED_AS["gzip"](as_tle(FLEET))[:-20], "gzip file that is damaged"),
        (as_json(FLEET)[:-30].encode(), r"line \d+, column \d+: not valid JSON: it is cut short"),
        (as_xml(FLEET)[:-30].encode(), "line 7: not valid XML: it is cut short"),
        (as_csv([]).encode(), "header but no rows"),
        (as_csv(FLEET).replace("BSTAR", "DRAG").encode(), "line 1: the header lacks BSTAR"),
        (as_csv(FLEET).replace("2025-03-01T", "01/03/2025 ").encode(), "line 2: '01/03/2025.*year first"),
        (as_csv(FLEET).replace("TESTSAT-70001", '"TESTSAT').encode(), "line 3.*quote"),
        (as_tle([satellite(7, name="Спутник")]).encode("cp1251"), "line 1.*Save it as UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_elements_is_named(content, looks_like):
    with pytest.raises(InputError, match=looks_like):
        parse_elements(content, "file")


@pytest.mark.parametrize("name", ["=1+1", "+A", "-A", "@A", "'=A", "#1", 'A, "B"'])
def test_a_name_stays_text_in_our_csv_and_reads_back(name):
    record = satellite(999_999_999, name=name)
    text = omm_csv([record])
    assert text.splitlines()[1][0] not in "=+-@"
    assert read_omm_csv(text).elements == [record]
