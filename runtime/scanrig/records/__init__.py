"""What a run keeps on disk: history, audit trail, users, and the recording with its replay."""
