"""The programs in tests/clients: mongosh and Node from what `npm install` puts there, Java and Go from Debian."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

CLIENTS = Path(__file__).parent.parent / "clients"
_JAR = Path("/usr/share/java/mongo-java-driver.jar")
_GO_PATH = Path("/usr/share/gocode")

in_unmarked_test = False
"""Set by conftest.py. Such a test would pass where Node.js is installed, and break `make test` elsewhere."""


def run_mongosh(uri, script):
    """What the shell prints for a script, which ends with the value of its last expression."""
    with tempfile.TemporaryDirectory() as home:
        # A global configuration is the only way to keep the shell from reporting usage and looking for updates.
        settings = Path(home) / "mongosh.conf"
        settings.write_text('mongosh:\n  forceDisableTelemetry: true\n  updateURL: ""\n')
        variables = {"HOME": home, "MONGOSH_GLOBAL_CONFIG_FILE_FOR_TESTING": str(settings)}
        return _run([_node_modules() / ".bin" / "mongosh", uri, "--quiet", "--norc", "--eval", script], variables)


def run_node(script, *arguments):
    """What a script in tests/clients prints."""
    return _run(["node", _node_modules().parent / script, *arguments], {})


def run_java(source, *arguments):
    assert shutil.which("java") and _JAR.exists(), "install default-jdk-headless and libmongodb-java"
    return _run(["java", "-XX:TieredStopAtLevel=1", "-cp", _JAR, CLIENTS / source, *arguments], {})


def run_go(source, *arguments):
    driver = _GO_PATH / "src" / "go.mongodb.org"
    assert shutil.which("go") and driver.exists(), "install golang-go and golang-mongodb-mongo-driver-dev"
    variables = {"GO111MODULE": "off", "GOPATH": str(_GO_PATH), "CGO_ENABLED": "0"}
    return _run(["go", "run", CLIENTS / source, *arguments], variables)


def _node_modules():
    assert (CLIENTS / "node_modules").exists(), "run `make test-clients`, which installs the Node.js packages"
    return CLIENTS / "node_modules"


def _run(command, variables):
    assert not in_unmarked_test, "mark this test with `pytest.mark.clients`"
    result = subprocess.run(
        command, env=os.environ | variables, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=180
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
