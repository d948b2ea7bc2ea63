"""What all formats share: from a path to text, from text to a table, and from a table to rows with roles."""
