def description_of(path):
    return None


def read_scanner_file(path, given, notes):
    raise NotImplementedError
