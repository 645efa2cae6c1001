"""Tables as spreadsheets and loggers save them, and CSV that they can safely open."""
