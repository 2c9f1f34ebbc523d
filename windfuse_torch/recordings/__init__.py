"""Recordings as users have them: choosing channels, and enhancing files."""
