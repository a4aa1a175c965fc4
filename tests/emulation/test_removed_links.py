"""The routing daemons forget a link that is removed, and are configured afresh when it comes back."""

import pytest

import spacenet
from tests.emulation.rig import before_a_handover, eventually

pytestmark = [pytest.mark.packets, pytest.mark.long]

FRR_CONFIG = "vtysh -c 'show running-config'"
SHOW_CONFIG = {"ospf": FRR_CONFIG, "isis": FRR_CONFIG, "bird": "cat /run/bird/bird.conf"}
PING_BOTH = "ping -4 -c1 -W0.3 east && ping -6 -c1 -W0.3 east"


@pytest.mark.parametrize("routing", SHOW_CONFIG)
def test_a_removed_link_leaves_the_configuration_and_works_again_when_it_returns(routing, tmp_path):
    scenario, old, new = before_a_handover(1, duration=120, emulation={"routing": routing, "ip": "dual"})
    with spacenet.emulate(scenario, out=tmp_path) as net:

        def old_satellite_knows_west():
            return "to-gs1" in net.run(old, SHOW_CONFIG[routing]).stdout

        def west_has_the_old_link():
            return net.run("west", f"ip link show to-{old}").returncode == 0

        def return_to_the_old_satellite():
            net.fail(new)
            eventually(lambda: net.run("west", PING_BOTH).returncode == 0, 30)
            assert str(net.status()["flows"][0]["path"][0]) == old
            assert old_satellite_knows_west()

        assert old_satellite_knows_west()
        eventually(lambda: not west_has_the_old_link(), 20)
        # BIRD's file is written again at the satellite's next change of cost.
        net.fail(f"{old}:{new}", for_s=0.1)
        eventually(lambda: not old_satellite_knows_west(), 20)
        assert f"to-{new}" in net.run("west", SHOW_CONFIG[routing]).stdout
        return_to_the_old_satellite()

        # This time the link is back before FRR has been told to delete its interface.
        net.restore(new)
        eventually(lambda: not west_has_the_old_link(), 20)
        return_to_the_old_satellite()
        net.wait(net.time_s + 1.6)
        assert old_satellite_knows_west()
