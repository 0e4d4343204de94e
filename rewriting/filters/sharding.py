"""What a pipeline needs in a transaction through mongos."""

from typing import Any, Final

FROM_EVERY_SHARD: Final[dict[str, Any]] = {"$sort": {"_id": 1}}
"""Makes mongos wait for each shard, as it does for a find. An aggregation that ends before a shard has answered kills
that shard's cursor, which aborts the transaction."""
