"""All that touches Ray.

Ray reads its environment on import. So only `session`, `janitor` and `jobs` may be imported before
a session is open.
"""
