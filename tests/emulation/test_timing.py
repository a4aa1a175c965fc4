"""Checks which failures earn a second try, by running pytest on small tests with made-up stolen time."""

import textwrap

import pytest

from tests.emulation.timing import MEASURE_AGAIN, MOST_TRIALS, SecondTry, stolen_s, wait_for_quiet_hypervisor

pytest_plugins = ["pytester"]

FINAL = pytest.ExitCode.TESTS_FAILED
HEADER = """
import pytest
from tests.emulation.timing import timing

def steal(request, time_s):
    request.config.pluginmanager.get_plugin("hypervisor").stolen_s += time_s
"""
SLOW_ROUND_TRIP = """
def test_round_trip(request):
    steal(request, 1)
    rtt_ms = 31
    with timing():
        assert rtt_ms < 30
"""


class Hypervisor:
    """Holds the stolen time that the small tests add to. They find it among pytest's plugins."""

    __name__ = "hypervisor"
    stolen_s = 1000.0


@pytest.fixture
def run_pytest(pytester):
    """Return a function that runs pytest on a file of tests for each source that it is given."""

    def run(*sources):
        for number, source in enumerate(sources):
            pytester.makepyfile(**{f"test_{number}": HEADER + textwrap.dedent(source)})
        hypervisor = Hypervisor()
        plugins = [hypervisor, SecondTry(lambda: hypervisor.stolen_s)]
        return pytester.runpytest_inprocess(plugins=plugins)

    return run


def test_a_timing_assertion_that_fails_after_stolen_time_gets_a_second_try_and_shows_why(run_pytest):
    result = run_pytest(SLOW_ROUND_TRIP)
    assert result.ret == MEASURE_AGAIN
    result.stdout.fnmatch_lines(["> *assert rtt_ms < 30", "*assert 31 < 30", "*withheld the CPU for 1.00 s."])


@pytest.mark.parametrize(
    ("stolen_time_s", "statement", "status"),
    [
        (1, "with timing(): assert True", pytest.ExitCode.OK),
        (0, "with timing(): assert False", FINAL),
        (0.04, "with timing(): assert False", FINAL),
        (0.06, "with timing(): assert False", MEASURE_AGAIN),
        (1, "assert False", FINAL),
        (1, "{}['key']", FINAL),
        (1, "with timing(): {}['key']", FINAL),
        (1, "with timing(), pytest.raises(KeyError): pass", FINAL),
    ],
)
def test_a_second_try_takes_both_a_timing_assertion_and_stolen_time(
    run_pytest, stolen_time_s, statement, status
):
    source = f"def test_it(request):\n    steal(request, {stolen_time_s})\n    {statement}"
    assert run_pytest(source).ret == status


@pytest.mark.parametrize(
    "final_failure",
    [
        "def test_it(request): steal(request, 1); assert False",
        "def test_undisturbed():\n    with timing(): assert False",
        "import no_such_module",
        """
        @pytest.fixture
        def leak(request):
            yield
            steal(request, 1)
            with timing(): assert False

        def test_it(leak): pass
        """,
    ],
    ids=["plain assertion", "no stolen time", "collection", "teardown"],
)
def test_one_final_failure_denies_all_a_second_try(run_pytest, final_failure):
    assert run_pytest(SLOW_ROUND_TRIP, final_failure).ret not in (pytest.ExitCode.OK, MEASURE_AGAIN)


def test_time_stolen_from_a_shared_run_counts_for_the_tests_of_its_file_alone(run_pytest):
    shared_run = """
        @pytest.fixture(scope="module")
        def run(request): steal(request, 1)

        def test_first(run): pass

        def test_second(run):
            with timing(): assert False
    """
    assert run_pytest(shared_run).ret == MEASURE_AGAIN
    assert run_pytest(shared_run, "def test_it():\n    with timing(): assert False").ret == FINAL


def test_time_stolen_from_an_earlier_test_does_not_count(run_pytest):
    source = """
        def test_first(request): steal(request, 1)

        def test_second():
            with timing(): assert False
    """
    assert run_pytest(source).ret == FINAL


def test_this_suite_has_the_plugin(request):
    assert any(isinstance(plugin, SecondTry) for plugin in request.config.pluginmanager.get_plugins())


def test_stolen_time_is_the_eighth_count_of_the_kernel(monkeypatch):
    monkeypatch.setattr("pathlib.Path.read_text", lambda path: "cpu  1 2 3 4 5 6 7 250 9 10\ncpu0 1 2 3")
    monkeypatch.setattr("os.sysconf", lambda name: 100)
    assert stolen_s() == 2.5


@pytest.mark.parametrize(
    ("stolen_by_trial_s", "trials"), [([0, 0, 9], 2), ([2, 0, 0.5, 0.05, 0, 9], 5), ([1] * 1000, MOST_TRIALS)]
)
def test_the_second_try_waits_for_two_quiet_trials_but_not_for_ever(stolen_by_trial_s, trials):
    durations_s = []
    wait_for_quiet_hypervisor(lambda: sum(stolen_by_trial_s[: len(durations_s)]), durations_s.append)
    assert len(durations_s) == trials
