"""SOAP on fresh paths, for policies."""
