"""The scripts that refit the library's constants."""
