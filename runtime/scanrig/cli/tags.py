"""`scanrig tags`: register lists to and from a spreadsheet."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from scanrig.cli.options import ProjectArgument, SetOption, WithOption

app = typer.Typer(help="Turn a CSV register list into tags, and back.", no_args_is_help=True)


@app.command("import")
def import_list(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A register list, saved as CSV.")],
    device: Annotated[
        str, typer.Option(metavar="NAME", help="The device of the rows that name none.")
    ] = "skid",
    first: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=1,
            metavar="0|1",
            help="The addresses are plain numbers, and a table starts at this one.",
        ),
    ] = None,
    table: Annotated[
        Literal["coil", "discrete", "input", "holding"] | None,
        typer.Option(help="The table of the rows that name none."),
    ] = None,
    order: Annotated[
        Literal["ABCD", "CDAB", "BADC", "DCBA"] | None,
        typer.Option(help="The byte order of 32 and 64-bit values that name none."),
    ] = None,
) -> None:
    """Print a register list as the tags of a project file."""
    from scanrig.project.tag_lists.exporting import tag_lines
    from scanrig.project.tag_lists.importing import import_tags
    from scanrig.project.tag_lists.registers import Numbering

    imported = import_tags(file, device, Numbering(first, table), order)
    typer.echo("\n".join(tag_lines(imported.tags)).encode())
    for note in imported.notes:
        typer.echo("".join(filter(str.isprintable, f"{file}: {note}")), err=True)


@app.command("export")
def export_list(
    project: ProjectArgument,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Write a project's tags as a register list."""
    from scanrig.files.sheets.writing import csv_lines, write_sheet
    from scanrig.project.loading import load
    from scanrig.project.tag_lists.exporting import tag_rows

    rows = tag_rows(load(project, overlays, settings).spec.tags)
    if csv:
        write_sheet(csv, rows)
    else:
        typer.echo("".join(csv_lines(rows)).encode(), nl=False)
