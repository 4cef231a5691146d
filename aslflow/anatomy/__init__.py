"""The T1w, the template and registration. Only `engine` knows the library that does the heavy work."""

__all__: list[str] = []
