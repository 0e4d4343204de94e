"""Messages for the errors that a user can correct."""

import re

from pymongo.errors import ConfigurationError, ConnectionFailure, OperationFailure

from proxy.base.errors import Code
from proxy.base.logs import printable, without_secrets
from rewriting.base.errors import RuleError

_DRIVER_DETAILS = re.compile(r" \(configured timeouts:[^)]*\)|, Timeout: .*", re.DOTALL)


def describe(mistake: Exception) -> str:
    # A rule error already begins with its file and line, as editors expect.
    return printable(without_secrets(str(mistake) if isinstance(mistake, RuleError) else f"error: {_cause(mistake)}"))


def _cause(mistake: Exception) -> str:
    match mistake:
        case OperationFailure(code=code, details=details):
            message = (details or {}).get("errmsg", mistake)
            if code == Code.AuthenticationFailed:
                return "MongoDB refused the login: check the user name, password and authSource in --upstream"
            if code == Code.Unauthorized:
                return f"MongoDB denied access: {message}; give --upstream an account that has this privilege"
            return f"MongoDB refused: {message}"
        case ConnectionFailure():
            return f"cannot reach MongoDB: {_DRIVER_DETAILS.sub('', str(mistake))}"
        case ConfigurationError():
            return f"--upstream cannot be used: {mistake}"
        case OSError(filename=str(filename), strerror=str(reason)):
            return f"{filename}: {reason}"
    return str(mistake)
