"""What a person looks for among the events or in the audit trail."""

from dataclasses import dataclass

from scanrig.core.layout import Layout
from scanrig.core.names import member_of


@dataclass(frozen=True)
class Search:
    """Words to find and things to be about. An empty one matches everything."""

    words: tuple[str, ...] = ()
    """In lower case. Each must occur."""
    subjects: frozenset[str] = frozenset()
    """An entry must name one of these, or a member of one, such as `loop.kp` of `loop`."""

    @classmethod
    def of(cls, layout: Layout, text: str, about: str) -> "Search":
        """Look for the words of `text`, in entries about a tag, a block, a device or a unit.

        What is about a tag includes the alarms that watch it, and their interlocks.
        """
        alarms = [name for name, alarm in layout.alarms.items() if about in alarm.tags]
        locks = [name.removesuffix(".tripped") for name in alarms]
        return cls(
            tuple(_folded(text).split()), frozenset([about, *alarms, *locks] if about else ())
        )

    def __bool__(self) -> bool:
        return bool(self.words or self.subjects)

    def matches(self, name: str, text: str) -> bool:
        """Whether it finds the entry that is about `name`, and otherwise says `text`."""
        if self.subjects and name not in self.subjects and not member_of(name, self.subjects):
            return False
        said = _folded(f"{name} {text}") if self.words else ""
        return all(word in said for word in self.words)


def _folded(text: str) -> str:
    # The pages print `out_of_service` as "Out of service", and people type what they read.
    return text.casefold().replace("_", " ")
