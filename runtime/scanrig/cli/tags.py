"""`scanrig tags`: register lists to and from a spreadsheet."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from scanrig.cli.options import ProjectArgument, SetOption, WithOption

app = typer.Typer(help="Turn a register list into tags, and back.", no_args_is_help=True)


@app.command("import")
def import_list(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A register list, as CSV or .xlsx.")],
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
    factor: Annotated[
        Literal["multiplies", "divides"] | None,
        typer.Option(help="What the column of factors does to a register's count."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=COL", help="The column of a key, by title or by number from 1."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COL", help="A column that is not to be read.")
    ] = None,
    default: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A key's value in the rows that have none."),
    ] = None,
    translate: Annotated[
        list[str] | None,
        typer.Option(metavar="OLD=NEW", help="Read each cell that says OLD as NEW."),
    ] = None,
    rows: Annotated[
        str | None, typer.Option(metavar="LINES", help="Read only these lines, like 5-40,52.")
    ] = None,
    skip: Annotated[
        str | None, typer.Option(metavar="LINES", help="Leave these lines out.")
    ] = None,
    header: Annotated[
        int | None, typer.Option(min=0, metavar="LINE", help="The header's line, or 0 for none.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet.")] = None,
) -> None:
    """Print a register list as the tags of a project file."""
    from scanrig.project.tag_lists.columns import Choices
    from scanrig.project.tag_lists.exporting import tag_lines
    from scanrig.project.tag_lists.importing import import_tags
    from scanrig.project.tag_lists.registers import Numbering

    choices = Choices(
        column or (),
        default or (),
        translate or (),
        ignore or (),
        rows,
        skip,
        factor,
        header,
        sheet,
    )
    imported = import_tags(file, device, Numbering(first, table), order, choices)
    # The notes scroll away, so the file itself says what it lacks.
    lacks = ["".join(filter(str.isprintable, f"# {why}")) for why in imported.left_out]
    typer.echo("\n".join([*tag_lines(imported.tags), *lacks]).encode())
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
