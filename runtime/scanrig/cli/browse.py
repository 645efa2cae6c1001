"""`scanrig browse`: an OPC UA server's variables, as tag lines to paste."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from scanrig.drivers.opcua.addresses import Address
    from scanrig.drivers.opcua.keys import OpcUaDevice
    from scanrig.drivers.opcua.survey import BrowsedVariable

TIMEOUT = 10.0


def browse(
    url: Annotated[str, typer.Argument(metavar="URL", help="Like opc.tcp://192.168.0.10:4840.")],
    under: Annotated[
        str | None, typer.Option(metavar="NODE", help="Start at this browse path or node id.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="NAME", help="The device's name.")] = "plc",
    certificates: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Sign and encrypt, with files kept in this folder."),
    ] = None,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Log in as this user.")] = None,
    password_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="The file that holds the password.")
    ] = None,
    password_env: Annotated[
        str | None, typer.Option(metavar="VARIABLE", help="The variable that holds the password.")
    ] = None,
    user_certificate: Annotated[
        str | None, typer.Option(metavar="FILE", help="Log in with this certificate.")
    ] = None,
    user_private_key: Annotated[
        str | None, typer.Option(metavar="FILE", help="The key of that certificate.")
    ] = None,
) -> None:
    """List an OPC UA server's variables as tag lines to paste. Writes nothing to the server."""
    import asyncio

    from scanrig.drivers.opcua.keys import OpcUaDevice
    from scanrig.drivers.opcua.survey import MAX_NODES
    from scanrig.project.tag_lists.opcua_listing import listing

    login = {
        "user": user,
        "password_file": password_file,
        "password_env": password_env,
        "user_certificate": user_certificate,
        "user_private_key": user_private_key,
    }
    keys = _device_keys(url, device, certificates, {k: v for k, v in login.items() if v})
    spec = OpcUaDevice.model_validate(keys)
    variables, complete = asyncio.run(_survey(spec, _start(under), certificates))
    typer.echo("\n".join(listing(device, keys, variables)))
    if not complete:
        typer.echo(
            f"Some nodes are left out: they are closed to this user, or beyond the first "
            f"{MAX_NODES}. Narrow the search with --under.",
            err=True,
        )
    elif not variables:
        typer.echo("No variables found. The server may show more after a login.", err=True)


def _device_keys(url: str, name: str, folder: Path | None, login: dict[str, str]) -> dict[str, str]:
    import re

    from pydantic import TypeAdapter, ValidationError

    from scanrig.core.errors import InputError
    from scanrig.core.schema.table import Name
    from scanrig.drivers.opcua.addresses import parse_url
    from scanrig.drivers.opcua.driver import check
    from scanrig.drivers.opcua.keys import OpcUaDevice
    from scanrig.drivers.opcua.survey import files_for

    try:
        TypeAdapter(Name).validate_python(name)
        endpoint = parse_url(url)
    except ValidationError:
        raise InputError("--device: start with a letter, and use letters, digits and _") from None
    except ValueError as error:
        raise InputError(f"URL: {error}") from None
    if login and not folder:
        raise InputError("a login goes only to a known server; add --certificates DIR")
    keys = {"url": str(endpoint)}
    if folder:
        keys |= {k: path.as_posix() for k, path in files_for(endpoint, folder)._asdict().items()}
    keys |= login
    for key, message in check(name, OpcUaDevice.model_validate(keys), {}):
        # The check speaks of the keys of a project file, which are options here.
        text = f'"{key.rpartition(".")[2]}": {message}'
        raise InputError(re.sub(r'"([a-z_]+)"', lambda m: "--" + m[1].replace("_", "-"), text))
    return keys


def _start(under: str | None) -> "Address | None":
    from scanrig.core.errors import InputError
    from scanrig.drivers.opcua.addresses import parse_address

    try:
        return None if under in (None, "/", "/Objects") else parse_address(under or "")
    except ValueError as error:
        raise InputError(f"--under: {error}") from None


async def _survey(
    device: "OpcUaDevice", under: "Address | None", folder: Path | None
) -> "tuple[list[BrowsedVariable], bool]":
    from scanrig.core.errors import InputError, RunError
    from scanrig.drivers.driver import LinkError
    from scanrig.drivers.opcua.addresses import parse_url
    from scanrig.drivers.opcua.certificates import load_credentials
    from scanrig.drivers.opcua.lookup import NotFound
    from scanrig.drivers.opcua.session import Session
    from scanrig.drivers.opcua.survey import pair, survey

    endpoint = parse_url(device.url)
    try:
        if folder and (thumbprint := await pair(endpoint, folder, TIMEOUT)):
            typer.echo(
                f"Pinned the server's certificate in {device.server_certificate}.\n"
                f"Compare its thumbprint with the one that the server shows: {thumbprint}\n"
                f"Have the server trust {device.certificate}.",
                err=True,
            )
            if device.user:
                raise RunError("the password was not sent; if the thumbprints match, run it again")
        session = Session(endpoint, load_credentials(device, Path()), TIMEOUT)
        try:
            await session.open()
            return await survey(session, under)
        finally:
            await session.close()
    except NotFound as error:
        raise InputError(f"--under: {error}") from None
    except LinkError as error:
        raise RunError(f"{endpoint}: {error}") from None
