"""The figures of ``ms.plot``: a module for each, and their shared style and layout."""
