"""These tests check `algorithm: file`, which replays the links that a file lists."""

import math
from dataclasses import replace

import pytest

from spacenet.errors import InputError
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.walker import EPOCH
from spacenet.planning.timeline import make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_plan
from spacenet.scenario.loading import load_scenario
from spacenet.topology.link_file import LinkFile
from tests.topology.cases import TWO_SHELLS, links_at, planned, scenario

HEADER = "start_s,end_s,a,b\n"


def replayed(tmp_path, text, encoding="utf-8", **topology):
    (tmp_path / "links").write_bytes(text.encode(encoding))
    return planned(algorithm="file", path=tmp_path / "links", **topology)


def test_a_run_s_own_links_replay_to_the_same_files_under_any_interval(tmp_path):
    write_plan(RunFolder.claim(tmp_path / "a", "a"), planned(TWO_SHELLS, algorithm="greedy"))
    replay = planned(TWO_SHELLS, algorithm="file", path=tmp_path / "a" / "isls.csv", interval="7min")
    write_plan(RunFolder.claim(tmp_path / "b", "b"), replay)
    for name in ("isls.csv", "paths.csv"):
        assert (tmp_path / "a" / name).read_text() == (tmp_path / "b" / name).read_text()


def test_positions_follow_the_element_file_and_the_run_folder_keeps_numbers(tmp_path):
    backwards = [
        replace(satellite, file_position=64 - satellite.number)
        for satellite in planned().world.constellation.elements
    ]
    (tmp_path / "isls.txt").write_text("0 1\n2 1\n63 62\n")
    loaded = load_scenario(scenario(algorithm="file", path=tmp_path / "isls.txt"))
    # Satellite 1, the last in the file, has been dropped.
    timeline = make_timeline(
        loaded, constellation=Constellation(backwards[1:], EPOCH, dropped={"decayed": 1})
    )
    write_plan(RunFolder.claim(tmp_path / "run", "run"), timeline)
    (tmp_path / "isls.txt").unlink()

    again = make_timeline(load_scenario(tmp_path / "run" / "scenario.yaml", {"duration": "20min"}))

    assert "1 of the file's links end at satellites" in timeline.named_algorithm.notes.lines[0]
    assert again.world.constellation.numbers[again.isls.at(39)].tolist() == [[62, 63], [63, 64]]


def test_a_port_can_change_hands_at_any_time(tmp_path):
    timeline = replayed(tmp_path, HEADER + "0,45,1,2\n30,60,2,1\n60,,2,3\n", ports=1)
    assert [links_at(timeline, step) for step in (0, 1, 2, 19)] == [{(0, 1)}, {(0, 1)}, {(1, 2)}, {(1, 2)}]


def test_links_that_cannot_be_up_are_down_and_the_run_says_so(tmp_path):
    timeline = replayed(tmp_path, HEADER + "0,100,1,2\n0,100,1,5\n")
    assert links_at(timeline, 0) == {(0, 1)}
    assert timeline.named_algorithm.notes.lines == [
        "1 of the file's 2 links are down at the start: out of sight or out of range.",
        "The file has no links from 100 s on.",
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# a comment\r\n0\t1\r\n\r\n 2 1 ", "utf-8-sig"),
        ("0 1\n1 0\n1 2\n", "utf-16"),
        ('"A"; "b";start_s;end_s;remark\n1;2;0;600.0;x\n;;;\n3;2;0;;\n', "utf-8-sig"),
    ],
)
def test_files_as_editors_and_spreadsheets_save_them(tmp_path, text, encoding):
    assert links_at(replayed(tmp_path, text, encoding), 0) == {(0, 1), (1, 2)}


@pytest.mark.parametrize(
    "text",
    [
        "start_s;end_s;a;b\n0;1,5;1;2\n0,5;;2;3\n",
        "sep=;\nOur links\nstart_s;end_s;a;b\n0;1,500;1;2\n0,5;;2;3\n",
        ",start_s,end_s,a,b\n0,0.0,1.5,1.0,2.0\n1,0.5,inf,2.0,3.0\n",
        "Start (s)\tEnd (s)\tA\tB\n0\t1.5\t1\t2 # first\n# second\n0.5\t\t2\t3\n",
    ],
)
def test_links_are_read_as_any_table_is(tmp_path, text):
    (tmp_path / "links").write_text(text)
    file = LinkFile(tmp_path / "links")
    file.match(planned().world.constellation)
    assert file.links.links.tolist() == [[0, 1], [1, 2]]
    assert (file.links.start_s.tolist(), file.links.end_s.tolist()) == ([0, 0.5], [1.5, math.inf])


def test_a_run_that_had_no_links_replays(tmp_path):
    write_plan(RunFolder.claim(tmp_path / "a", "a"), planned(algorithm="greedy", max_range_km=1))
    assert (tmp_path / "a" / "isls.csv").read_text() == HEADER
    assert links_at(planned(algorithm="file", path=tmp_path / "a" / "isls.csv"), 0) == set()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no links"),
        (HEADER, "has a header but holds no links"),
        (HEADER + "#REF!,2,1,2\n0,2,2,3\n", "line 2: '#REF!' is a spreadsheet's error"),
        (HEADER + "0,#N/A,1,2\n", "line 2: '#N/A' is a spreadsheet's error"),
        ("0 1\n#N/A 2\n", "line 2: '#N/A' is a spreadsheet's error"),
        (HEADER + "0,2,1.5,2\n", "line 2: '1.5' is not a satellite"),
        ("0 1\n0 64\n", "line 2: the elements have no record at position 64"),
        ("0 1\n-1 3\n", "line 2: '-1' is not a satellite"),
        ("0 1 2\n", "line 1: '0 1 2' is not two positions"),
        ("4 4\n", "line 1: link 4:4 breaks C2"),
        ("0 1\n0 2\n0 3\n0 4\n0 5\n", r"link 1:6 .* C1 \(ports\): satellite 1 has 5 links"),
        (HEADER + "".join(f"{70 * b},,1,{b}\n" for b in range(2, 7)), r"at 420 s: link 1:6 .* C1"),
        (HEADER + "0,10,1,99\n", "line 2: no satellite has catalogue number 99"),
        (HEADER + "10,5,1,2\n", "line 2: '10' to '5' is not a span"),
        (HEADER + "nan,5,1,2\n", "is not a span"),
        (HEADER + "0,5,1\n", "line 2: has 3 values"),
        (HEADER + "0,1,5,1,2\n", "line 2: has 5 values"),
        ("start_s,end_s,station,satellite\n", "line 1: no column is called a"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        replayed(tmp_path, text)


def test_the_path_is_needed_and_must_exist(tmp_path):
    with pytest.raises(InputError, match=r"needs topology\.path"):
        planned(algorithm="file")
    with pytest.raises(InputError, match="cannot read the links"):
        planned(algorithm="file", path=tmp_path / "missing.txt")
