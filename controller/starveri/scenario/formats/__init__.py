"""Any file that a user names in; text and tables out, or an error that names the line."""
