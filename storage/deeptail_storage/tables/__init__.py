"""Any file as text, and text as a table. All other readers build on this."""
