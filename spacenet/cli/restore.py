from spacenet.cli import options


def restore(target: options.Target, run: options.LiveFolder = None) -> None:
    """End a fault in a live run."""
    answer = options.live_run(run).ask("restore", target=target)
    print(f"Restored {answer['target']} at {answer['time_s']:.3f} s")
