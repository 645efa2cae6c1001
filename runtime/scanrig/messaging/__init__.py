"""What the processes tell each other, and the child processes and sockets that carry it."""
