from spacenet.cli import options


def restore(target: options.Target, run: options.LiveFolder = None) -> None:
    """End a fault in a live run."""
    done = options.live_run(run).ask("restore", target=target)
    print(f"Restored {done['target']} at {done['time_s']:.3f} s")
