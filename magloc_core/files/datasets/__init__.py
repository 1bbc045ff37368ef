"""A lab's measurements as a whole: reading, writing, editing, and following a folder."""
