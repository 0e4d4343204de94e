"""How summaries read documents from MongoDB."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from pymongo.asynchronous.collection import AsyncCollection

from summaries.base.documents import RAW
from summaries.base.snapshot import Document


async def read_batches(
    collection: AsyncCollection[Any],
    pipeline: Sequence[Document],
    take: Callable[[bytes], Awaitable[object]],
    **options: Any,
) -> None:
    """Gives `take` each batch of a pipeline's results, as concatenated BSON. The cursor is closed however it ends."""
    async with await collection.aggregate_raw_batches(list(pipeline), **options) as batches:
        async for batch in batches:
            await take(batch)


async def read_few(collection: AsyncCollection[Any], pipeline: Sequence[Document], **options: Any) -> bytes:
    """The same as one batch. It saves a round trip, since pymongo always begins raw batches with an empty one."""
    async with await collection.with_options(codec_options=RAW).aggregate(list(pipeline), **options) as cursor:
        return b"".join(document.raw for document in await cursor.to_list())
