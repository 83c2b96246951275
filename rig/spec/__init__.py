"""Files that users write, turned into validated, frozen objects."""
