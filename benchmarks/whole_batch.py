"""Whether the default recording holds a whole fed-batch of four vessels.

The example runs in virtual time, with its own period and noise, until the slowest culture has been
harvested. The real recorder writes a frame for each scan, as in a run. Most of the time goes into
simulating four cultures for over a day.
"""

import tempfile
from pathlib import Path

import scanrig
from benchmarks.report import verdict
from benchmarks.virtual_run import EPOCH, simulated_scans
from scanrig.records.recording.frames import FOLDER, RecordedFrame, segments_in
from scanrig.records.recording.reader import Recording, Window
from scanrig.records.recording.writer import RecordingWriter

LONGEST = 48 * 3600


def main() -> None:
    """Print the recording's size, once every scan has been found in it."""
    project, scans = scanrig.load("fermenters"), 0
    room = project.spec.recording.max_size
    with tempfile.TemporaryDirectory() as name:
        writer = RecordingWriter(Path(name))
        for program, journal in simulated_scans(project, LONGEST):
            writer.add(project, EPOCH, journal)
            writer.flush()
            scans += program.now is not None
            if all(it.state == "complete" for it in program.sequences.values()):
                break
        else:
            raise AssertionError("a batch has not ended")
        writer.close()
        size = sum(path.stat().st_size for path in segments_in(Path(name) / FOLDER))
        items = Recording(Path(name)).read(Window())
        kept = sum(item.scans for item in items if isinstance(item, RecordedFrame))
    figure = f"{size / 1e6:.3g} MB, with {kept:,} of {scans:,} scans"
    label = f"Recording of four fed-batches in {program.now / 3600:.1f} h"
    verdict(label, figure, f"≤ {room / 1e6:g} MB", kept == scans and size <= room)


if __name__ == "__main__":
    main()
