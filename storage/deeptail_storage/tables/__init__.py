"""Reading any file as text or as a table. All other readers build on this."""
