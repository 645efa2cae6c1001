"""`scanrig users`: who may log in to the station and its OPC UA server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from scanrig.cli.options import JsonOption, ProjectArgument, SetOption, StateOption, WithOption

if TYPE_CHECKING:
    from scanrig.messaging.messages import Actor
    from scanrig.records.users import Users

app = typer.Typer(help="Add, change and remove those who may log in.", no_args_is_help=True)

_Role = Literal["viewer", "operator", "engineer"]
_NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The user's name.")]


@app.command()
def add(
    project: ProjectArgument,
    name: _NameArgument,
    role: Annotated[_Role, typer.Option(help="What the user may do.")] = "viewer",
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    users = _users(project, state)
    users.check_new(name)
    first = not users.any()
    users.add(name, role, _read_password(), _actor())
    typer.echo(f"added {name} as {role}" + ("; from now on a login is needed" if first else ""))


@app.command()
def password(
    project: ProjectArgument,
    name: _NameArgument,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Give a user a new password, and end their sessions."""
    users = _users(project, state)
    users.check_known(name)
    users.set_password(name, _read_password(), _actor())
    typer.echo(f"changed the password of {name}")


@app.command()
def role(
    project: ProjectArgument,
    name: _NameArgument,
    role: Annotated[_Role, typer.Argument(metavar="ROLE", help="viewer, operator or engineer.")],
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Give a user another role, and end their sessions."""
    _users(project, state).set_role(name, role, _actor())
    typer.echo(f"{name} is now {role}")


@app.command()
def remove(
    project: ProjectArgument,
    name: _NameArgument,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Remove a user, and end their sessions."""
    users = _users(project, state)
    users.remove(name, _actor())
    warning = "" if users.any() else "; no user is left, so on loopback no login is needed"
    typer.echo(f"removed {name}{warning}")


@app.command("list")
def list_users(
    project: ProjectArgument,
    as_json: JsonOption = False,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """List the users and their roles."""
    import json

    from scanrig.cli.terminal import aligned

    roles = _users(project, state).roles()
    if as_json:
        typer.echo(json.dumps({"users": {name: {"role": it} for name, it in roles.items()}}))
    else:
        typer.echo("\n".join(aligned(list(roles.items()), indent="")) or "no users")


def _users(project: str, state: Path | None) -> "Users":
    from scanrig.project.state_folder import state_folder
    from scanrig.records.users import Users

    return Users(state_folder(project, state))


def _actor() -> "Actor":
    from scanrig.messaging.accounts import account_name
    from scanrig.messaging.authority import owner

    return owner(account_name())


def _read_password() -> str:
    import sys

    from scanrig.core.errors import InputError
    from scanrig.records.users import LONGEST_PASSWORD

    if sys.stdin and sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    raw = sys.stdin.buffer.read(8 * LONGEST_PASSWORD) if sys.stdin else b""
    try:
        # A code page is not guessed: a wrong guess would set a password that nobody knows.
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("the password is not text in UTF-8; save it so, or use a terminal")
    if not text.strip():
        raise InputError("no password came on standard input; pipe one in, or use a terminal")
    return text.strip("\r\n").splitlines()[0]
