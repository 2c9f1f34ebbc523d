"""Tracing a torch step, generating C from it, and compiling, caching and loading C."""
