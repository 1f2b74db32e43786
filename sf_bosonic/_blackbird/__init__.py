"""Reading and writing Blackbird scripts, on top of the Blackbird package's parser. Private."""
