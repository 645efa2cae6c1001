"""The hashes by which a record shows which project, and which of a user's code, was running."""

import json
from hashlib import sha256
from typing import Any

from scanrig.project.loading import Project


def fingerprint(project: Project) -> dict[str, Any]:
    """Its name, the SHA-256 of its tables with all overlays, and `files_of` it."""
    text = json.dumps(project.document, sort_keys=True, default=str)
    digest = sha256(text.encode()).hexdigest()
    return {"project": project.spec.name, "sha256": digest} | files_of(project)


def files_of(project: Project) -> dict[str, Any]:
    """Under `files`, the SHA-256 of each of the user's own files, as it was loaded."""
    hashes = project.catalog.code.hashes()
    return {"files": hashes} if hashes else {}
