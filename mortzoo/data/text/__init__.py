"""What a table's text means: its headers, labels, numbers and dates."""
