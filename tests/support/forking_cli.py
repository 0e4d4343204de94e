"""Runs `mongoreason` commands in forks of one process, which saves the second that each would spend on imports."""

import gc
import importlib
import json
import os
import subprocess
import sys
import tempfile


class ForkingCli:
    """A context manager. It runs one command at a time."""

    def __init__(self, environment):
        self._environment = environment

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([sys.executable, "-P", __file__], env=self._environment, text=True, **pipes)
        return self

    def __exit__(self, *_):
        self._process.communicate()

    def run(self, *arguments):
        """The exit code, and all that the command printed."""
        print(json.dumps(list(map(str, arguments))), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def _serve():
    main = importlib.import_module("proxy.cli").main
    importlib.import_module("proxy.cli.app")
    importlib.import_module("rewriting").parse_rules("a -> b")  # This builds the parser once.
    for line in sys.stdin:
        arguments = json.loads(line)
        importlib.import_module(f"proxy.cli.{arguments[0]}")
        gc.freeze()
        with tempfile.TemporaryFile("w+") as output:
            if not (child := os.fork()):
                for descriptor in (1, 2):
                    os.dup2(output.fileno(), descriptor)
                sys.argv = ["mongoreason", *arguments]
                return main()
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            output.seek(0)
            print(json.dumps([code, output.read()]), flush=True)


if __name__ == "__main__":
    _serve()
