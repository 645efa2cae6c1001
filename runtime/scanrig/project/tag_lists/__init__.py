"""Register lists: tags to and from a spreadsheet."""
