"""The only code that patches Strawberry Fields. Private."""
