"""The process that starts and watches the others, and that every command passes through."""
