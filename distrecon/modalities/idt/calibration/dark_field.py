def with_dark_field(found, frames, notes):
    return found
