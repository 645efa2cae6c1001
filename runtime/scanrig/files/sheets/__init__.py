"""CSV files as spreadsheets and loggers save them, and as they can safely open them."""
