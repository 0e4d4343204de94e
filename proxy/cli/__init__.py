"""The `mongoreason` command. Each subcommand is a function of the same name in a file of its own: arguments in,
printing out. `app` lists them.
"""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["serve"]:
        # SIGHUP would kill the process during the slow imports, so it is held until the server can reload its rules.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    from proxy.cli.app import run

    run()
