"""What the commands that help with writing rules take on their command lines."""

from typing import Annotated

import typer

from proxy.terminal.options import option

NamespaceArgument = Annotated[str, typer.Argument(metavar="NAMESPACE", help="DATABASE.COLLECTION, as in shop.orders.")]
FilterArgument = Annotated[
    str,
    typer.Argument(metavar="FILTER", help="""As in mongosh, or Extended JSON. Quote it: '{age: {$gte: 18}}'."""),
]
FilterOption = Annotated[
    str | None, option("--filter", "FILTER", "Look only at the documents that match, under the rules.")
]
SampleOption = Annotated[
    int | None, typer.Option("--sample", min=1, max=10**7, metavar="N", help="Look only at N random documents.")
]
OntologyOption = Annotated[
    list[str] | None, option("--ontology", "DATABASE=FILE", "Linear rules in DLGP, for conjunctive queries.")
]
PartitionOption = Annotated[list[str] | None, option("--partition", "NAMESPACE=SPEC", "As given to serve.")]
