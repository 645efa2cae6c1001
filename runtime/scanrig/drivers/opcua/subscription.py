"""The newest values that a server has reported, for as long as it keeps reporting."""

import asyncio
import itertools
import math
import time
from collections.abc import Mapping
from contextlib import suppress

from asyncua import ua

from scanrig.drivers import GOOD, LinkError
from scanrig.drivers.opcua.failures import OpcUaRefusal
from scanrig.drivers.opcua.session import SESSION_SECONDS, Session
from scanrig.drivers.opcua.variants import (
    NODE_CHANGED,
    Sample,
    quality_of_status,
    sample_of,
    status_name,
)

LAST_SEQUENCE_NUMBER = 2**32 - 1


class Subscription:
    """asyncua's own hides outages and lost messages, so this one sends the Publish requests."""

    def __init__(self, session: Session, interval: float) -> None:
        self.values: dict[str, Sample] = {}
        """Whatever is missing here has to be polled."""
        self._first: dict[str, Sample] = {}
        self._session = session
        self._interval = interval
        self._names: dict[int, str] = {}
        self._handles = itertools.count(1)
        self._asked: set[str] = set()
        self._item_ids: dict[str, int] = {}
        self._unwanted_ids: list[int] = []
        self._too_slow = False
        self._id = 0
        self._expected = 1
        self._heard = 0.0
        self._patience = 0.0
        self._failure: str | None = None
        self._listener: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Create the subscription, with no nodes yet. Raises `OpcUaRefusal` if there is no room."""
        request = ua.CreateSubscriptionRequest()
        quiet_cycles = math.ceil(self._session.timeout / 2 / self._interval)
        request.Parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * self._interval,
            RequestedMaxKeepAliveCount=quiet_cycles,
            RequestedLifetimeCount=3 * quiet_cycles + math.ceil(SESSION_SECONDS / self._interval),
            PublishingEnabled=True,
        )
        granted = (await self._session.call(request, ua.CreateSubscriptionResponse)).Parameters
        self._id = granted.SubscriptionId
        quiet = granted.RevisedPublishingInterval / 1000 * max(granted.RevisedMaxKeepAliveCount, 1)
        self._patience = quiet + self._session.timeout
        self._too_slow = not self._is_quick(granted.RevisedPublishingInterval)
        self._heard = time.monotonic()
        self._listener = asyncio.create_task(self._listen())

    async def watch(self, nodes: Mapping[str, ua.NodeId]) -> None:
        """Ask for reports of those nodes that are new.

        A node that is not monitored, or too slowly, is never in `values`.
        """
        unwanted, self._unwanted_ids = self._unwanted_ids, []
        with suppress(OpcUaRefusal):
            await self._session.in_batches("monitor", unwanted, self._unmonitor)
        new = {next(self._handles): name for name in nodes if name not in self._asked}
        if self._too_slow or not new:
            return
        self._asked.update(new.values())
        # Before the request, since a first report may overtake its answer.
        self._names |= new
        items = [self._item(handle, nodes[name]) for handle, name in new.items()]
        await self._session.in_batches("monitor", items, self._monitor)

    def _is_quick(self, milliseconds: float) -> bool:
        """A server may grant a far slower rate than was asked, and its reports would be stale."""
        return milliseconds <= 1000 * (self._interval + self._session.timeout)

    def check(self) -> None:
        """Raise `LinkError` unless `values` is up to date."""
        if self._failure:
            raise LinkError(self._failure)
        if time.monotonic() - self._heard > self._patience:
            raise LinkError(f"the subscription has been silent for {self._patience:g} s")

    def take_over(self, polled: Mapping[str, Sample]) -> None:
        """Go by the reports from now on, for the tags that both a report and a poll show good.

        A report may be older than the poll, and must not make a bad input good again.
        """
        for name in self._first.keys() & polled.keys():
            if _is_good(self._first[name]) and _is_good(polled[name]):
                self.values[name] = self._first.pop(name)
            elif _is_good(polled[name]) and _is_gone(self._first[name]):
                # The node was replaced between two polls, and the old one reports no more.
                self.forget(name)

    def hand_back(self, name: str) -> None:
        """Have a tag polled unless its report is good: that of a deleted node is its last."""
        if name in self.values and not _is_good(self.values[name]):
            self._first[name] = self.values.pop(name)

    def forget(self, name: str) -> None:
        """Stop believing reports of a tag, whose node may now be another. `watch` asks anew."""
        self._asked.discard(name)
        if name in self._item_ids:
            self._unwanted_ids.append(self._item_ids.pop(name))
        self._names = {handle: other for handle, other in self._names.items() if other != name}
        self.values.pop(name, None)
        self._first.pop(name, None)

    def stop(self) -> None:
        """Stop listening. The server drops the subscription with the session."""
        self._failure = "the subscription has ended"
        if self._listener:
            self._listener.cancel()

    def _item(self, handle: int, node: ua.NodeId) -> ua.MonitoredItemCreateRequest:
        return ua.MonitoredItemCreateRequest(
            ItemToMonitor=ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value),
            MonitoringMode=ua.MonitoringMode.Reporting,
            RequestedParameters=ua.MonitoringParameters(
                ClientHandle=handle,
                SamplingInterval=1000 * self._interval,
                QueueSize=1,
                DiscardOldest=True,
            ),
        )

    async def _monitor(
        self, items: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        request = ua.CreateMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        request.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Neither
        request.Parameters.ItemsToCreate = items
        response = await self._session.call(request, ua.CreateMonitoredItemsResponse)
        results = list(response.Results or ())
        for item, result in zip(items, results, strict=False):
            handle = item.RequestedParameters.ClientHandle
            if result.StatusCode.is_good():
                self._item_ids[self._names[handle]] = result.MonitoredItemId
            if not (result.StatusCode.is_good() and self._is_quick(result.RevisedSamplingInterval)):
                self._first.pop(self._names.pop(handle), None)
        return results

    async def _unmonitor(self, ids: list[int]) -> list[ua.StatusCode]:
        request = ua.DeleteMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        request.Parameters.MonitoredItemIds = ids
        response = await self._session.call(request, ua.DeleteMonitoredItemsResponse)
        return list(response.Results or ())

    async def _listen(self) -> None:
        received: list[ua.SubscriptionAcknowledgement] = []
        try:
            while not self._failure:
                request = ua.PublishRequest()
                request.Parameters.SubscriptionAcknowledgements, received = received, []
                try:
                    response = await self._session.call(request, ua.PublishResponse, timeout=0)
                except OpcUaRefusal as refusal:
                    if refusal.code == ua.StatusCodes.BadTimeout:
                        continue
                    raise
                message = response.Parameters.NotificationMessage
                self._take(message)
                if message.NotificationData:
                    received = [ua.SubscriptionAcknowledgement(self._id, message.SequenceNumber)]
        except LinkError as error:
            self._failure = str(error)

    def _take(self, message: ua.NotificationMessage) -> None:
        # A keep-alive carries the next number, so it too shows that a change was lost.
        if message.SequenceNumber > self._expected:
            raise LinkError("a report of the subscription was lost")
        for notification in message.NotificationData or ():
            self._expected = message.SequenceNumber % LAST_SEQUENCE_NUMBER + 1
            if not isinstance(notification, ua.DataChangeNotification):
                raise LinkError("the server ended the subscription")
            for item in notification.MonitoredItems or ():
                if (name := self._names.get(item.ClientHandle)) is not None:
                    held = self.values if name in self.values else self._first
                    held[name] = sample_of(item.Value)
        self._heard = time.monotonic()


def _is_gone(sample: Sample) -> bool:
    return status_name(sample[1]) in NODE_CHANGED


def _is_good(sample: Sample) -> bool:
    return quality_of_status(sample[1]) is GOOD
