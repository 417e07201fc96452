"""Result files: what they hold, and how they are put together from finished runs."""
