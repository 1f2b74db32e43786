def load(o, *a, **k):
    return o(*a, **k)


loads = to_blackbird = to_program = load
