"""`{mongoreason: "reload"}`, for those who may run `setParameter`."""

import logging
from typing import Any

from proxy.base.errors import Code, UserError
from proxy.base.metrics import counted_reload
from proxy.commands.verbs.arguments import accept_only
from proxy.metadata.rule_snapshot import RulesInForce
from proxy.mongo import access
from proxy.mongo.operation import Operation
from rewriting.base.errors import RuleError

log = logging.getLogger(__name__)


async def reload(in_force: RulesInForce, operation: Operation) -> dict[str, Any]:
    accept_only(operation)
    await access.require_set_parameter(operation)
    try:
        with counted_reload():
            rules = (await in_force.reload()).rules
    except (RuleError, UserError) as error:
        raise Code.FailedToParse.error(f"the old rules stay in force:\n{error}") from error
    count = len(rules.rules) + len(rules.mappings)
    log.info("reloaded on command", extra={"rules": count})
    return {"rules": count, "ok": 1.0}
