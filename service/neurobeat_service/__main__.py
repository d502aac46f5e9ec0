"""The entry point of `python -m neurobeat_service`, which is the same as the `neurobeat` command."""

from neurobeat_service.cli import main

# A spawned worker process imports this module too, and must not run the command again.
if __name__ == "__main__":
    main()
