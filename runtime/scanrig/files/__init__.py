"""Files as people have them: text in any encoding, spreadsheets and plots."""
