"""Say why an OPC UA request failed, and what to do about it."""

import os

from asyncua import ua

from scanrig.drivers import LinkError
from scanrig.drivers.opcua.variants import status_name

TRUST = "have the server trust scanrig's certificate"
ENCRYPT = "it needs encryption, which `scanrig browse URL --certificates DIR` sets up"
_LOGIN = "check the user and the password, or the user's certificate"
_CLOCKS = "check the certificate's dates and the clocks of both machines"
_FIXES = {
    "BadCertificateInvalid": TRUST,
    "BadCertificateUntrusted": TRUST,
    "BadSecurityChecksFailed": TRUST,
    "BadCertificateTimeInvalid": _CLOCKS,
    "BadIdentityTokenInvalid": _LOGIN,
    "BadIdentityTokenRejected": _LOGIN,
    "BadUserAccessDenied": _LOGIN,
    "BadSecurityModeRejected": ENCRYPT,
    "BadSecurityPolicyRejected": ENCRYPT,
    "BadTooManySessions": "close another client of this server",
}


class OpcUaRefusal(LinkError):
    """The server answered a whole request with an error status."""

    def __init__(self, code: int) -> None:
        name = status_name(code)
        fix = f"; {_FIXES[name]}" if name in _FIXES else ""
        super().__init__(f"the server answered {name}{fix}")
        self.code = code


def cause_of(error: OSError) -> str | None:
    """The system's own words for a socket error, without the address that asyncio adds."""
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror


def link_error(error: Exception, timeout: float) -> LinkError:
    """Whatever asyncua raised, in words that hold nothing of the request."""
    if isinstance(error, LinkError):
        return error
    if isinstance(error, ua.UaStatusCodeError):
        return OpcUaRefusal(error.code)
    if isinstance(error, TimeoutError):
        return LinkError(f"no answer within {timeout:g} s")
    if isinstance(error, OSError):
        cause = cause_of(error)
        return LinkError(f"no connection: {cause}" if cause else "the connection was lost")
    return LinkError(f"the answer makes no sense ({type(error).__name__})")
