def draw_figures(record):
    return []
