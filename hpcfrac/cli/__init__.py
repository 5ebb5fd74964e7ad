"""The commands: thin layers over the library. Each is imported only when it is called."""
