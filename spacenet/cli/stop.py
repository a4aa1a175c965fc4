from spacenet.cli import options


def stop(run: options.LiveFolder = None) -> None:
    """End a live run, keeping its results."""
    live = options.live_run(run)
    live.stop()
    print(f"Stopped. Run folder: {live.run_folder}")
