"""What can be found wrong with ASCII instruments before they are contacted."""

from collections.abc import Iterator, Mapping

from scanrig.drivers import Problem
from scanrig.drivers.ascii.client import is_signed
from scanrig.drivers.ascii.examples import example_for
from scanrig.drivers.ascii.keys import AsciiDevice, AsciiTag, Endpoint, name_of, parse_url
from scanrig.drivers.ascii.wording import ADDRESS, PLACE, WATCHDOG, Wording, check_format


def check_instruments(
    devices: Mapping[str, AsciiDevice], tags: Mapping[str, AsciiTag]
) -> Iterator[Problem]:
    """Problems in the devices and their tags, alone and on a shared line."""
    lines: dict[str, dict[str, Endpoint]] = {}
    own = {name: {k: it for k, it in tags.items() if it.device == name} for name in devices}
    for name, device in devices.items():
        try:
            endpoint = parse_url(device.url)
            if not device.url.endswith(":0"):
                lines.setdefault(name_of(endpoint), {})[name] = endpoint
        except ValueError as error:
            yield Problem(f"devices.{name}.url", str(error))
        problems = list(_check_texts(name, device, own[name]))
        for key, tag in own[name].items() if not problems else ():
            found = next(_check_tag(key, tag, device), None)
            problems += [Problem(f"tags.{key}.{found.key}", found.message)] if found else []
        yield from problems or _check_stream(device, own[name])
    for sharing in lines.values():
        if len(sharing) > 1:
            yield from _check_shared(sharing, devices, own)


def can_share(device: AsciiDevice, other: AsciiDevice) -> bool:
    """Whether two devices can be told apart on one line."""
    addresses = {device.address, other.address} - {""}
    return len(addresses) == 2 and _framing(device) == _framing(other)


def _framing(device: AsciiDevice) -> tuple[str, str, bool]:
    return device.terminator, device.reply_terminator or device.terminator, device.echo


def _commands(tag: AsciiTag) -> Iterator[tuple[str, str]]:
    sends = tag.send if isinstance(tag.send, tuple) else (tag.send,)
    yield from (("send", it) for it in sends if it)
    if tag.ask is not None:
        yield "ask", tag.ask


def _check_texts(name: str, device: AsciiDevice, tags: Mapping[str, AsciiTag]) -> Iterator[Problem]:
    """Every command and pattern can be made."""
    patterns = [(f"devices.{name}.failures", it) for it in device.failures]
    commands = []
    for key, listed in (("on_connect", device.on_connect), ("ping", filter(None, [device.ping]))):
        for command in listed:
            commands.append((f"devices.{name}.{key}", command.send))
            patterns += [(f"devices.{name}.{key}", command.reply or "")]
    for tag_name, tag in tags.items():
        commands += [(f"tags.{tag_name}.{key}", it) for key, it in _commands(tag)]
        patterns += [(f"tags.{tag_name}.failures", it) for it in tag.failures]
        patterns += [(f"tags.{tag_name}.{it}", getattr(tag, it) or "") for it in ("match", "reply")]
    for key, text in patterns:
        try:
            Wording(device).pattern(text)
        except ValueError as error:
            yield Problem(key, str(error))
    for key, text in commands:
        if device.terminator in text:
            yield Problem(key, "holds the terminator, which is added to each command; remove it")
        elif ADDRESS in text and not device.address:
            yield Problem(key, f'has {ADDRESS}, so give the device "{name}" an address')
        elif WATCHDOG in text and not (device.watchdog or 0.5).is_integer():
            yield Problem(key, f'needs whole seconds; give "{name}" one like watchdog = "20s"')


def _check_tag(name: str, tag: AsciiTag, device: AsciiDevice) -> Iterator[Problem]:
    wording = Wording(device)
    states = 2 if tag.kind == "bool" else len(tag.states)
    if tag.length:
        yield Problem("length", "a line holds single values; make each a tag of its own")
    if tag.words and len(set(tag.words)) != states:
        yield Problem("words", "needs one word for each state, or for a bool's false and true")
    if not wording.match(tag).groups:
        yield Problem("match", r"needs brackets around the value, like 'T=(\S+) C'")
    if tag.example and not wording.match(tag).fullmatch(wording.command(tag.example)):
        yield Problem("example", 'does not fit "match"')
    if tag.input:
        for key in ("send", "reply"):
            if getattr(tag, key) is not None:
                yield Problem(key, "acts on outputs only; remove it")
        if tag.ask is None and tag.match is None:
            message = 'is missing; add a command like ask = "SI", or "match" for a streamed line'
            yield Problem("ask", message)
        return
    if tag.match is not None and tag.ask is None:
        yield Problem("match", 'needs "ask", to read it back; the reply to "send" is "reply"')
    if not tag.send:
        yield Problem("send", 'is missing; add a command like send = "OUT_SP_1 {:.1f}"')
    elif isinstance(tag.send, tuple):
        if len(tag.send) != states:
            yield Problem("send", "a list has one command for each state, or for false and true")
    elif len(forms := PLACE.findall(tag.send)) == 1:
        if not tag.words and (fault := check_format(tag, forms[0])):
            yield Problem("send", fault)
    elif forms or name != device.heartbeat:
        yield Problem(
            "send",
            "needs one place for the value, like {:.1f}, or a list with a command for each state; "
            "only the device's heartbeat goes without",
        )


def _check_stream(device: AsciiDevice, tags: Mapping[str, AsciiTag]) -> Iterator[Problem]:
    """A streamed line must not pass for a reply, nor a reply for a streamed line."""
    wording = Wording(device)
    streamed = {name: tag for name, tag in tags.items() if tag.input and tag.ask is None}
    for name, tag in streamed.items():
        for other_name, other in tags.items():
            if other.ask is not None and any(
                wording.match(one).fullmatch(example_for(wording, [two]) or "")
                for one, two in ((tag, other), (other, tag))
            ):
                message = f'a streamed line cannot be told from the reply for "{other_name}"'
                yield Problem(f"tags.{name}.match", f"{message}; ask for both, or stream both")
                break


def _check_shared(
    sharing: Mapping[str, Endpoint],
    devices: Mapping[str, AsciiDevice],
    tags: Mapping[str, Mapping[str, AsciiTag]],
) -> Iterator[Problem]:
    first, second, *_ = sharing
    taken: dict[str, str] = {}
    for name, endpoint in sharing.items():
        device, own = devices[name], tags[name]
        shares = f'shares {name_of(endpoint)} with "{second if name == first else first}"'
        if endpoint != sharing[first] or _framing(device) != _framing(devices[first]):
            yield Problem(f"devices.{name}.url", f"{shares}, but not its settings and terminators")
        elif not device.address or taken.setdefault(device.address, name) != name:
            yield Problem(f"devices.{name}.address", f"{shares}; give each an address of its own")
        for key, tag in own.items():
            for kind, command in _commands(tag):
                if device.address and device.address not in Wording(device).command(command):
                    yield Problem(f"tags.{key}.{kind}", f"its device {shares}; add {ADDRESS}")
            if tag.input and tag.ask is None and not is_signed(device, own):
                message = f"is streamed, and its device {shares}; add {ADDRESS} to its patterns"
                yield Problem(f"tags.{key}.match", message)
