"""All that touches Ray.

Ray reads its environment on import. So only `session`, `reaper` and `jobs` may be imported before
a session is open.
"""
