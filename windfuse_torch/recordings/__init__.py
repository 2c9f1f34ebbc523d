"""Recordings as users have them: choosing and aligning channels, and enhancing files."""
