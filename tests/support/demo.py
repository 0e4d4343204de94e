"""`mongoreason demo`, left running."""

import re
import signal
import subprocess
from pathlib import Path

from tests.support.cli import MONGOREASON, environment
from tests.support.waiting import wait_until


class Demo:
    """The demo on a free port, as a context manager. `uri` names the database `shop`, and `output` is what it printed.

    Its temporary folder lies in `temporary`. A traceback fails the test.
    """

    def __init__(self, folder: Path, env=None):
        self.temporary = folder / "temporary"
        self.temporary.mkdir(parents=True)
        self._output = folder / "output"
        self._env = environment(TMPDIR=str(self.temporary), **env or {})

    def __enter__(self):
        command = [*MONGOREASON, "demo", "--listen", "127.0.0.1:0"]
        with open(self._output, "wb") as output:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=self._env
            )
        try:
            self.uri = wait_until(self._announcement, "the demo to start", seconds=120)[1]
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        assert "Traceback" not in self.output, self.output

    @property
    def output(self):
        return self._output.read_text()

    def _announcement(self):
        assert self.process.poll() is None, self.output
        return re.search(r"Running at (\S+) until", self.output)

    def stop(self):
        """Press Ctrl-C. Returns the exit code."""
        self.process.send_signal(signal.SIGINT)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            self.process.wait()
