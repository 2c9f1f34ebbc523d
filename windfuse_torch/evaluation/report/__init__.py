"""From stored jobs to tables, figures and a page."""
