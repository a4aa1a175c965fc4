import sys

import typer


def doctor() -> None:
    """Check that this machine can emulate, and print the fix for each lack.

    If it can, also measure how many packets a second the relay carries here, which takes about 2 s.
    """
    from spacenet.emulation.checks import Check, host_checks, limit_checks

    checks: list[Check] = [*host_checks(), *(limit_checks() if sys.platform == "linux" else ())]
    for check in checks:
        verdict = "ok" if not check.lack else "MISSING" if check.needed else "note"
        print(f"{verdict:8}{check.name}" + (f": {check.lack}" if check.lack else ""))
    if any(check.lack and check.needed for check in checks):
        print("\nThis machine cannot emulate yet. `spacenet plan` needs none of the above.")
        raise typer.Exit(2)
    shaper = "relay" if any(check.name == "netem" and check.lack for check in checks) else "netem"
    print(f"\nThis machine can emulate. Its shaper will be: {shaper}.")
    if any(check.name == "TAP devices" and not check.lack for check in checks):
        _print_relay_capacity()


def _print_relay_capacity() -> None:
    from spacenet.emulation.machines.local.capacity import FRAME_BYTES, LINKS, relay_packets_per_s
    from spacenet.errors import SpaceNetError, error_text

    sys.stdout.flush()
    try:
        packets_per_s = relay_packets_per_s()
    except (SpaceNetError, OSError) as error:
        print(f"The relay's capacity could not be measured: {error_text(error)}")
        return
    mbps = packets_per_s * FRAME_BYTES / 125_000
    print(
        f"Its relay carries about {_rounded(packets_per_s)} packets a second, "
        "counting a packet once for each link that it crosses.\n"
        f"In full-size packets that is {_rounded(mbps)} Mbit/s summed over the links, "
        f"or {_rounded(mbps / LINKS)} Mbit/s along a path of {LINKS}. TCP without random loss can go faster."
    )


def _rounded(number: float) -> str:
    """Format a number to two significant digits, which is as well as the measurement repeats."""
    return f"{float(f'{number:.2g}'):,.10g}"
