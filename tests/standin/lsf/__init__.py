"""LSF and OpenLava: a module per command."""
