"""mongosh and Node scripts, from the packages that `npm install` puts in tests/clients."""

import os
import subprocess
import tempfile
from pathlib import Path

CLIENTS = Path(__file__).parent.parent / "clients"


def run_mongosh(uri, script):
    """What the shell prints for a script, which ends with the value of its last expression."""
    with tempfile.TemporaryDirectory() as home:
        # A global configuration is the only way to keep the shell from reporting usage and looking for updates.
        settings = Path(home) / "mongosh.conf"
        settings.write_text('mongosh:\n  forceDisableTelemetry: true\n  updateURL: ""\n')
        variables = {"HOME": home, "MONGOSH_GLOBAL_CONFIG_FILE_FOR_TESTING": str(settings)}
        return _run(
            [CLIENTS / "node_modules" / ".bin" / "mongosh", uri, "--quiet", "--norc", "--eval", script], variables
        )


def run_node(script, *arguments):
    """What a script in tests/clients prints."""
    return _run(["node", CLIENTS / script, *arguments], {})


def _run(command, variables):
    assert (CLIENTS / "node_modules").exists(), "run `npm install --no-package-lock` in tests/clients"
    result = subprocess.run(
        command, env=os.environ | variables, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=180
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
