"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ProjectArgument = Annotated[
    str, typer.Argument(metavar="PROJECT", help="A project file, or the name of an example.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one dotted key. Repeatable."),
]
WithOption = Annotated[
    list[Path] | None,
    typer.Option("--with", metavar="FILE", help="Merge an overlay file. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw it: .png, .svg or .pdf.")
]
SeedOption = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Seed the noise. Default: the scenario's.")
]
StateOption = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        envvar="SCANRIG_STATE",
        help="The state folder. Default: NAME.state beside the project.",
    ),
]
