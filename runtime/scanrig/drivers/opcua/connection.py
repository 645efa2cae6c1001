"""The client's end of a secure channel, where asyncua's departs from the specification."""

import math
import time
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicy
from asyncua.ua.ua_binary import struct_from_binary

from scanrig.drivers import LinkError

MAX_ANSWER_BYTES = 64 * 2**20
SMALLEST_BUFFER = 1024
"""No server may state less (Part 6, 7.1.2.4)."""
TOKEN_GRACE = 1.25
"""A token is accepted for this many of its lifetimes (Part 4, OpenSecureChannel)."""


class Connection(SecureConnection):  # type: ignore[misc]
    """A channel that keeps the server's limits, and pays no heed to the server's clock."""

    def __init__(self, policy: SecurityPolicy) -> None:
        limits = TransportLimits(
            max_recv_buffer=MAX_ANSWER_BYTES, max_chunk_count=0, max_message_size=MAX_ANSWER_BYTES
        )
        super().__init__(policy, limits)
        self._stated = ua.Acknowledge()
        self._newest_token_ends = self._older_token_ends = 0.0

    def receive_from_header_and_body(self, header: ua.Header, body: Buffer) -> Any:
        """Take in one chunk. The limits of an Acknowledge are for requests, not for answers."""
        if header.MessageType != ua.MessageType.Acknowledge:
            return super().receive_from_header_and_body(header, body)
        self._stated = struct_from_binary(ua.Acknowledge, body)
        self._limits.max_send_buffer = max(self._stated.ReceiveBufferSize, SMALLEST_BUFFER)
        return self._stated

    def message_to_binary(
        self,
        message: bytes,
        message_type: ua.MessageType = ua.MessageType.SecureMessage,
        request_id: int = 0,
    ) -> bytes:
        """A request as chunks. One that is too large is refused here, as a server would hang up."""
        if message_type == ua.MessageType.SecureMessage:
            cipher = self.security_policy.symmetric_cryptography
            buffer = self._limits.max_send_buffer
            per_chunk = MessageChunk.max_body_size(cipher, buffer)
            # Some servers count each chunk's headers as part of the message.
            size = len(message) + math.ceil(len(message) / per_chunk) * (buffer - per_chunk)
            # A limit of 0 is none.
            for limit in (self._stated.MaxMessageSize, self._stated.MaxChunkCount * buffer):
                if 0 < limit < size:
                    raise RequestTooLarge(size, limit)
        chunks: bytes = super().message_to_binary(message, message_type, request_id)
        return chunks

    def set_channel(self, params: Any, *details: Any) -> None:
        """Take a new token, and time its life from now."""
        super().set_channel(params, *details)
        life = TOKEN_GRACE * params.SecurityToken.RevisedLifetime / 1000
        self._older_token_ends = self._newest_token_ends
        self._newest_token_ends = time.monotonic() + life

    def _check_sym_header(self, header: ua.SymmetricAlgorithmHeader) -> None:
        # A report that crosses a renewal bears the old token, which asyncua would judge by
        # comparing the server's time of day with ours.
        is_older = header.TokenId == self.prev_security_token.TokenId != 0
        if not (is_older and time.monotonic() < self._older_token_ends):
            super()._check_sym_header(header)

    def _receive(self, chunk: MessageChunk) -> ua.Message | None:
        message = super()._receive(chunk)
        if chunk.MessageHeader.ChunkType == ua.ChunkType.Abort:
            # asyncua would wait out the timeout, and never learn that the answer was too large.
            struct_from_binary(ua.ErrorMessage, Buffer(chunk.Body)).Error.check()
        return message


class RequestTooLarge(LinkError):
    """A request was not sent, since the server has said that it takes none so large."""

    def __init__(self, size: int, limit: int) -> None:
        super().__init__(f"a request of {size} bytes is over the server's limit of {limit}")
