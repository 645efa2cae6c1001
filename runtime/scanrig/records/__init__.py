"""What a run keeps on disk for people: history, audit trail and users."""
