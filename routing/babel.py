"""This example runs Babel (RFC 8966) on every node, with the BIRD daemon. Try it with:

sudo spacenet emulate s3 --set emulation.routing=routing/babel.py:Babel
"""

CONFIG = """
router id {{ node.address }};
log stderr { warning, error, fatal };
protocol device {}
protocol direct { ipv4; interface "lo"; }
protocol kernel { ipv4 { export where source = RTS_BABEL; }; }
protocol babel {
    ipv4 { import all; export where {{ "true" if node.forwards else "source = RTS_DEVICE" }}; };
    include "*.link";
}
"""


class Babel:
    multicast_groups = ["ff02::1:6"]
    files = {"bird.conf": CONFIG, "none.link": ""}
    # Babel speaks over link-local IPv6, whatever it routes.
    command = """
        sysctl -q net.ipv6.conf.all.disable_ipv6=0
        exec bird -f -c $PWD/bird.conf -s bird.ctl
    """

    def link_changed(self, node, link):
        """Return the command that gives BIRD a link's new cost.

        A link costs its delay in units of 10 µs. While it should carry no data, it costs more than any path.
        """
        cost = max(1, round(100 * link.delay_ms)) if link.state == "up" else 30_000
        block = f'interface "{link.device}" {{ type wired; hello interval 1 s; rxcost {cost}; }};'
        configure = "until [ -S bird.ctl ]; do sleep 0.05; done; birdc -s bird.ctl configure"
        return f"echo '{block}' > {link.device}.link; {configure}"
